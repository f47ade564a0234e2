"""Measure how often a saved shield fails on an env."""

import argparse
import sys
from pathlib import Path

from safe_io_gym._base.extras import require
from safe_io_gym._cli.env_flags import (
    add_env_flags,
    add_start,
    add_unsafe,
    allow_own_module,
    outputs_of,
)
from safe_io_gym._cli.flags import DEFAULT, check_out
from safe_io_gym._cli.terminal import say
from safe_io_gym._shield import Shield
from safe_io_gym._trials.assess import assess
from safe_io_gym.wrappers._options import DEFAULT_START

ABOVE_RISK = 3  # the exit status


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add("shield", type=Path, metavar="FILE", help="a saved shield")
    add("--env", required=True, metavar="ID", help="ID or MODULE:ID")
    add_env_flags(add)
    add_start(add)
    add_unsafe(add)
    add(
        "--policy",
        type=Path,
        metavar="FILE",
        help="a saved SB3 model, which can run code, so trust it (default: hostile agents)",
    )
    add("--episodes", type=int, default=300, metavar="N", help=DEFAULT)
    add("--max-steps", type=int, default=1000, metavar="N", help=f"of an episode {DEFAULT}")
    add("--seed", type=int, metavar="N", help="(default: new episodes each time)")
    add("-o", "--out", type=Path, metavar="FILE", help="save the shield with its assessment")


def run(args: argparse.Namespace) -> int:
    """Print the report. The status is 3 if the bound is above the shield's risk."""
    from safe_io_gym.experiments._compare.prepare import made  # noqa: PLC0415

    shield = Shield.load(args.shield)
    check_out(args.out)
    allow_own_module(args.env)
    agent = None
    if args.policy:
        require("stable_baselines3", "sb3")
        from safe_io_gym.agents.sb3._loading import load_model  # noqa: PLC0415 - loads torch

        agent = load_model(args.policy)
    with made(args.env, args.env_kwargs or {}, args.seed) as env:
        result = assess(
            env,
            shield,
            agent,
            output=args.outputs and outputs_of(args.outputs),
            episodes=args.episodes,
            max_steps=args.max_steps,
            seed=args.seed,
            progress_bar=sys.stderr.isatty(),
            start=args.start or DEFAULT_START,
            unsafe=args.unsafe,
        )
    say(str(result))
    if args.out:
        shield.with_assessment(result).save(args.out)
        say(f"Wrote {args.out}")
    return 0 if result.bound <= shield.risk else ABOVE_RISK
