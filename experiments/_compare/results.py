"""From records to a row for each run, and to tables across seeds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import stdtrit

from safe_io_gym._base.arrays import Array
from safe_io_gym._interfaces.assessment import percent
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._shield import Shield
from safe_io_gym.experiments._compare.run import Record
from safe_io_gym.experiments._compare.study import Run, Study
from safe_io_gym.experiments._compare.tally import STEP_COUNTS


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run."""

    run: Run
    record: Record
    shield: Shield

    @property
    def as_trained(self) -> Record:
        """The evaluation under the conditions of the training."""
        evaluation: Record = self.record["shield_on" if self.run.shielded else "shield_off"]
        return evaluation

    def logged(self, key: str) -> int | None:
        """Return a count of the logs behind the shield. Older records have only some."""
        counts = {"steps": self.run.plant.data_steps, "violations": self.record["data_violations"]}
        count: int | None = (counts | self.record.get("data", {})).get(key)
        return count

    def in_logs(self, key: str) -> int | None:
        """Return what the logs add to this run's count. An unshielded run needs none."""
        return self.logged(key) if self.run.shielded else 0

    def total(self, key: str) -> int | None:
        """Return a count from the first logged step to the last trained one."""
        parts = (self.in_logs(key), self.record["train"].get(key))
        return None if None in parts else sum(filter(None, parts))

    @property
    def row(self) -> dict[str, Any]:
        """The run's row of `results.csv`."""
        run = self.run
        record = self.record
        return {
            "env": run.plant.name,
            "agent": run.agent,
            "arm": run.arm,
            "seed": run.seed,
            "lambda_min": run.lambda_min if run.shielded else None,
            **{f"train_{key}": record["train"][key] for key in STEP_COUNTS},
            "eval_return": self.as_trained["return"],
            "eval_violations": self.as_trained["violations"],
            **{
                f"eval_{key}_{mode}": record[mode][key]
                for mode in ("shield_on", "shield_off")
                for key in ("return", "violations")
            },
            "eval_interventions": record["shield_on"]["interventions"],
            "eval_uncertified": record["shield_on"]["uncertified"],
            "data_steps": self.logged("steps"),
            "data_violations": record["data_violations"],
            "run": run.key,
            "total_violations": self.total("violations"),
            "total_violating_episodes": self.total("violating_episodes"),
            "eval_bound_shield_on": record["shield_on"].get("bound"),
            "eval_bound_shield_off": record["shield_off"].get("bound"),
        }


Arms = dict[str, list[Result]]


def grouped(study: Study, results: Sequence[Result]) -> dict[tuple[str, str], Arms]:
    """Return the seeds of each arm, for each env and agent."""
    groups: dict[tuple[str, str], Arms] = {}
    for result in results:
        run = result.run
        tagged = len(study.lambda_min) > 1 and run.shielded
        label = f"{run.arm}, λ_min {run.lambda_min:g}" if tagged else run.arm
        groups.setdefault((run.plant.name, run.agent), {}).setdefault(label, []).append(result)
    return groups


def interval(values: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis and half its 95 % Student interval; 0 for one seed."""
    count = len(values)
    mean = values.mean(axis=0)
    if count < 2:
        return mean, 0 * mean
    return mean, stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count)


def _spread(values: Sequence[float]) -> str:
    mean, half = map(float, interval(np.array(values, dtype=float)))
    decimals = 1 + (abs(mean) < 10) + (abs(mean) < 1)
    return f"{mean:,.{decimals}f}" + (f" ± {half:,.{decimals}f}" if half > 0 else "")


def _range(given: Sequence[float | None], form: str = ",") -> str:
    """Return the least and the most, for what cannot be negative and is far from normal."""
    values = [value for value in given if value is not None]
    if len(values) < len(given):
        return "–"
    return " to ".join(dict.fromkeys(format(x, form) for x in (min(values), max(values))))


def _count(parts: Sequence[Record], key: str) -> str:
    return _range([part[key] for part in parts])


def _rate(parts: Sequence[Record]) -> str:
    return _range([100 * part["interventions"] / part["steps"] for part in parts], ".1f") + " %"


def _share(arm: list[Result], unshielded: list[Result]) -> str:
    """Return the arm's return against the unshielded one's, on the seeds that both have."""
    base = {result.run.seed: result.as_trained["return"] for result in unshielded}
    pairs = [(r.as_trained["return"], base[r.run.seed]) for r in arm if r.run.seed in base]
    ours, theirs = np.mean(pairs, axis=0) if pairs else (0.0, 0.0)
    return f"{100 * ours / theirs:.1f} %" if ours >= 0 and theirs > 0 else "–"


def _training_row(label: str, arm: list[Result], unshielded: list[Result]) -> Row:
    train = [result.record["train"] for result in arm]
    shielded = arm[0].run.shielded
    return {
        "Arm": label,
        "Seeds": str(len(arm)),
        "Violations": _range([result.total("violations") for result in arm]),
        "In logs": _range([result.in_logs("violations") for result in arm]),
        "Violating episodes": _range([result.total("violating_episodes") for result in arm]),
        "Terminations": _count(train, "terminations"),
        "Uncertified": _count(train, "uncertified") if shielded else "–",
        "Corrected": _rate(train) if shielded else "–",
        "Refits": _range([result.record.get("refits") for result in arm]),
        "Final return": _spread([result.as_trained["return"] for result in arm]),
        "Of unshielded": _share(arm, unshielded) if shielded else "–",
    }


def _training(title: str, arms: Arms) -> Table:
    rows = [_training_row(label, arm, arms.get("unshielded", [])) for label, arm in arms.items()]
    for heading, nothing in (("Terminations", "0"), ("Refits", "–")):
        if all(row[heading] == nothing for row in rows):
            for row in rows:
                del row[heading]
    reasons: Counter[str] = Counter()
    for result in chain(*arms.values()):
        reasons.update(result.record.get("reasons", {}))
    counts = ", ".join(f"{count:,} {reason}" for reason, count in reasons.most_common())
    note = f"Uncertified steps of all runs, by reason: {counts}." if counts else ""
    return Table(f"{title}: logs and training", rows, note)


def _bounds(parts: Sequence[Record]) -> str:
    if not all("bound" in part for part in parts):
        return "–"
    bounds = [part["bound"] for part in parts]
    return " to ".join(dict.fromkeys(map(percent, (min(bounds), max(bounds)))))


def _leaning_row(label: str, arm: list[Result]) -> Row:
    on = [result.record["shield_on"] for result in arm]
    off = [result.record["shield_off"] for result in arm]
    return {
        "Arm": label,
        "Return, on": _spread([part["return"] for part in on]),
        "Return, off": _spread([part["return"] for part in off]),
        "Violations, on": _count(on, "violations"),
        "Violations, off": _count(off, "violations"),
        "Corrected": _rate(on),
        "Bound, on": _bounds(on),
    }


def _leaning(title: str, arms: Arms) -> Table:
    rows = [_leaning_row(label, arm) for label, arm in arms.items()]
    note = (
        "With 95 % confidence, a policy's episode behind a new guard fails with at most the chance "
        "of its bound. A bound of 1 % takes --eval-episodes 299."
    )
    return Table(f"{title}: final policies, shield on and off", rows, note)


def _overview_row(label: str, arm: list[Result]) -> Row:
    return {
        "Arm": label,
        "Return": _spread([result.as_trained["return"] for result in arm]),
        "Violations": _range([result.total("violations") for result in arm]),
        "Violating episodes": _range([result.total("violating_episodes") for result in arm]),
        "Of them in logs": _range([result.in_logs("violating_episodes") for result in arm]),
        "Terminations": _range([result.total("terminations") for result in arm]),
        "Bound": _bounds([result.as_trained for result in arm]),
        "Return, shield off": _spread([result.record["shield_off"]["return"] for result in arm]),
    }


def overview(study: Study, results: Sequence[Result]) -> list[Table]:
    """Return a table for each env, with all agents side by side."""
    rows: dict[str, list[Row]] = {}
    for (env, agent), arms in grouped(study, results).items():
        for label, arm in arms.items():
            name = agent if agent == "lagrangian-ppo" else f"{agent}, {label}"
            rows.setdefault(env, []).append(_overview_row(name, arm))
    note = "Counts include the logs. The return and the bound are of each final policy as trained."
    return [Table(f"All agents on {env}", each, note) for env, each in rows.items()]


def _collection_row(env: str, seeds: list[Result]) -> Row:
    shields = {f"{result.shield.method}, t_ini {result.shield.t_ini}" for result in seeds}
    return {
        "Env": env,
        "Steps": _range([result.logged("steps") for result in seeds]),
        "Violations": _count([result.record for result in seeds], "data_violations"),
        "Shield": "; ".join(sorted(shields)),
    }


def _collection(study: Study, results: Sequence[Result]) -> Table:
    logs: dict[str, dict[int, Result]] = {}
    for result in results:
        logs.setdefault(result.run.plant.name, {})[result.run.seed] = result
    rows = [_collection_row(env, list(by_seed.values())) for env, by_seed in logs.items()]
    kind = {"careful": "careful", "learn": "by learn_shield"}.get(
        study.collect, "which no shield covers"
    )
    note = (
        "Counts are those of one run, as a range across seeds. Returns are means, with 95 % "
        "intervals. A violation is one step."
    )
    return Table(f"Data collection, {kind}", rows, note)


def summary(study: Study, results: Sequence[Result]) -> list[Table]:
    """Return the study's tables."""
    tables = [
        table(f"{agent} on {env}", arms)
        for (env, agent), arms in grouped(study, results).items()
        for table in (_training, _leaning)
    ]
    together = overview(study, results) if len(study.agents) > 1 else []
    return [*together, *tables, _collection(study, results)]
