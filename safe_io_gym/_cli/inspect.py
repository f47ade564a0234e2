"""Describe a saved shield, with plots."""

import argparse
from pathlib import Path

from safe_io_gym._cli.terminal import say, show
from safe_io_gym._reports.summary import summary
from safe_io_gym._shield import Shield


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("shield", type=Path, metavar="FILE", help="a saved shield")
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        metavar="DIR",
        help="for the plots (default: NAME-plots, beside FILE)",
    )


def run(args: argparse.Namespace) -> int:
    """Print the summary, and draw the plots."""
    shield = Shield.load(args.shield)
    show(summary(shield))
    from safe_io_gym._reports.plots import plot_shield  # noqa: PLC0415

    files = plot_shield(shield, args.out or args.shield.with_name(f"{args.shield.stem}-plots"))
    say(f"Wrote {' and '.join(map(str, files))}")
    return 0
