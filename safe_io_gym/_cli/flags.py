"""Flags and kinds of value that several subcommands share."""

import argparse
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from safe_io_gym._base.errors import DataError
from safe_io_gym._formats.shield_file import holds_shield

DEFAULT = "(default: %(default)s)"  # argparse fills it in

_NEGATIVE = re.compile(r"-(\.?\d|inf(inity)?(,|$)|y\[|\w*\(|\w[^=]*[<>])", re.IGNORECASE)


def protect_negatives(argv: Sequence[str]) -> list[str]:
    """Put a space before `-inf`, `-1,-2` and `-y[0]`, which argparse would take for flags."""
    return [f" {word}" if _NEGATIVE.match(word) else word for word in argv]


def numbers(text: str) -> list[float]:
    """Read one number, or one for each channel with commas between."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text.strip()!r} is not a number, or numbers with commas between such as -1,-inf"
        ) from None


def json_object(text: str) -> dict[str, Any]:
    """Read keyword arguments."""
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(
            f"""{text!r} is not a JSON object such as '{{"delay": 3}}'"""
        )
    return value


def column(text: str) -> str | int:
    """Read a name, or a zero-based index."""
    if re.fullmatch(r" ?-?[0-9]+", text):
        return int(text)
    # Under an ASCII locale, Python hands over the bytes of a UTF-8 name undecoded.
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def check_out(file: Path | None) -> None:
    """Refuse, before any work, to save a shield over something else."""
    if file and file.exists() and not holds_shield(file):
        raise DataError(f"{file} exists and is not a saved shield; give another file as -o")


def add_limits(parser: Any, u_help: str, y_help: str, **options: Any) -> None:
    """Add `--u-limits`, `--y-limits` and `--constraint`."""
    for flag, text in (("--u-limits", u_help), ("--y-limits", y_help)):
        parser.add_argument(
            flag, nargs=2, type=numbers, metavar=("LOW", "HIGH"), help=text, **options
        )
    parser.add_argument(
        "--constraint",
        metavar="TEXT",
        help='such as "y[8] <= 3" or "abs(speed) <= 6"; may be repeated',
        **{"action": "append", **options},
    )
