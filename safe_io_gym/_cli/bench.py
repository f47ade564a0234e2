"""Measure the shield and its peers on the same work."""

import argparse
from pathlib import Path

from safe_io_gym._base.files import write_text
from safe_io_gym._cli.terminal import complain, say, show
from safe_io_gym._runtime.backend import backend_in_use
from safe_io_gym.experiments._bench import SECTIONS, measure


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="default: all of them")
    add("--quick", action="store_true", help="do less work, for rough figures")
    add("--out", type=Path, metavar="DIR", help="also write the tables to DIR/bench.md")


def run(args: argparse.Namespace) -> int:
    """Run the benchmarks, showing each as it ends."""
    say(f"Shields run on: {backend_in_use()}")
    tables = []
    for section in args.only:
        complain(f"measuring: {section}")
        tables.append(measure(section, quick=args.quick))
        show(tables[-1:])
        if args.out:
            write_text(args.out / "bench.md", "\n".join(table.markdown() for table in tables))
    if args.out:
        say(f"Wrote {args.out / 'bench.md'}")
    return 0
