"""Older shield files, brought to today's version. Nothing else knows of them."""

from dataclasses import replace

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier, disturbance_corners, error_directions
from safe_io_gym._backup.ensemble import MEMBERS, Ensemble
from safe_io_gym._backup.roll_out import Particles, RollOuts
from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_PLAN
from safe_io_gym._data.dataset import Source
from safe_io_gym._interfaces.caution import DEFAULT_RISK
from safe_io_gym._interfaces.evidence import profile
from safe_io_gym._interfaces.network import Network


def migrated(content: Saved) -> Saved:
    """Return the content of a file of version 1, 2 or 3 as that of version 4."""
    evidence = dict(content["evidence"])
    excerpt = {key: np.array(evidence.pop(key), dtype=float) for key in ("measured", "predicted")}
    levels, quartiles = profile(**excerpt)
    evidence |= plain(
        levels=levels,
        quartiles=quartiles,
        warnings=[],
        source=Source()._asdict(),
        excerpt=plain(**excerpt),
    )
    parts = {}
    if "backup" in content:
        parts = (_with_members if "members" in content["model"] else _with_one_network)(content)
    return content | {
        "method": content.get("method", "proved"),
        "settings": content["settings"] | {"risk": DEFAULT_RISK},
        "caution": 0.0,
        "evidence": evidence,
        **parts,
    }


def _named(network: Saved) -> Saved:
    return {"activation": "softsign"} | network


def _with_members(content: Saved) -> Saved:
    """Version 3. A `length` of 0 keeps the margins that its policy and its value learned."""
    model = content["model"] | {"affine": _named(content["model"]["affine"])}
    if functions := model["frame"].get("constraints"):
        lengths = {"length": [0.0] * len(functions["scale"]), "learned": 0}
        model["frame"] = model["frame"] | {"constraints": functions | lengths}
    backup = dict(content["backup"])
    backup |= {"corners": backup.pop("courses"), "trusted_range": backup.pop("cover")}
    del backup["doubt"]
    return {"model": model, "backup": backup}


def _with_one_network(content: Saved) -> Saved:
    """Version 2. Its network becomes every member, and its allowance for errors their spreads."""
    old = content["model"]
    network = _named(old["network"])
    p = len(old["bound"])
    for key in {"A", "b", "W3"} & network.keys():
        weights = np.array(network[key], dtype=float)
        network[key] = np.concatenate([weights, 0 * weights], axis=-1).tolist()
    log_bound = np.log(np.abs(saved_array(old, "bound", p)) + np.finfo(float).tiny)
    parts = plain(members=[network] * MEMBERS, log_spread_range=np.array([log_bound] * 2))
    model = Ensemble.restored(old | parts | {"affine": _named(old["affine"])})
    limits = model.limits
    backup = content["backup"]
    allowance = saved_array(
        backup, "allowance", len(backup["allowance"]), len(limits.outputs.names)
    )
    barrier = Barrier(
        model,
        Network.restored(_named(backup["policy"]), model.n, limits.m),
        None,
        error_directions(model),
        disturbance_corners(model, np.random.default_rng(0)),
        saved_array(backup, "cover", 2, limits.channels),
        check_count("horizon", len(allowance) - 1, 1, MAX_PLAN),
        reserve=min(
            float(model.bound[model.relevant & limits.modelled].max(initial=0)), hp.RESERVE
        ),
    )
    share = np.clip(allowance.max(initial=0.0) / _deviation(barrier), hp.NEGLIGIBLE, 1.0)
    model = replace(model, log_spread_range=model.log_spread_range + np.log(share))
    return {"model": model.saved(), "backup": replace(barrier, model=model).saved()}


def _deviation(barrier: Barrier) -> float:
    """Return how far the particles' margins spread in a roll-out from the centre."""
    roll_outs = RollOuts(barrier)
    particles = roll_outs.particles(np.zeros((1, barrier.model.n)))
    widest = hp.SLIGHT
    for _ in range(barrier.horizon):
        place, errors = roll_outs.advanced(particles)
        widest = max(widest, float(place.margins.std(axis=(1, 2)).max()))
        particles = Particles(
            roll_outs.simulator.with_input(place, roll_outs.action(place)), errors
        )
    return widest
