"""Write a saved shield as C, for a controller."""

import argparse
from pathlib import Path

from safe_io_gym._cli.terminal import say
from safe_io_gym._formats.c_source import export, footprint
from safe_io_gym._shield import Shield, contents_of


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("shield", type=Path, metavar="FILE", help="a saved shield")
    parser.add_argument(
        "-o", "--out", type=Path, required=True, metavar="NAME.c", help="NAME.h goes beside it"
    )


def run(args: argparse.Namespace) -> int:
    """Write the two files, and say what they need."""
    contents = contents_of(Shield.load(args.shield))
    written = export(contents, args.out)
    needs = footprint(contents.filter)
    say(f"Wrote {' and '.join(map(str, written))}")
    say(f"Memory: {needs.constants:,} bytes of constants, and {needs.guard:,} bytes for each guard")
    say(f"A step takes at most {needs.operations:,} floating-point operations")
    return 0
