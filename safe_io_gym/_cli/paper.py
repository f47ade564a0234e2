"""Repeat the paper's study: its figures, and our values beside the printed ones."""

import argparse
from pathlib import Path

from safe_io_gym._base.arrays import check_count
from safe_io_gym._cli.flags import DEFAULT
from safe_io_gym._cli.terminal import say, show


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), metavar="DIR", help=DEFAULT)
    parser.add_argument(
        "--seed", type=int, default=0, help=f"of the log and the random input {DEFAULT}"
    )


def run(args: argparse.Namespace) -> int:
    """Run the study."""
    seed = check_count("--seed", args.seed, 0, 2**32)
    from safe_io_gym.experiments._paper import write_study  # noqa: PLC0415

    show(write_study(args.out, seed))
    say(f"Wrote three figures and values.md to {args.out}")
    return 0
