"""Fit a shield to a log file, and save it."""

import argparse
from pathlib import Path

from safe_io_gym._cli._flags import add_limits, column, numbers
from safe_io_gym._cli._terminal import say, show
from safe_io_gym._dataset import Dataset
from safe_io_gym._errors import DataError
from safe_io_gym._filter import SOLVERS
from safe_io_gym._shield import Shield
from safe_io_gym._storage import holds_shield
from safe_io_gym._synthesis import METHODS
from safe_io_gym.experiments._account import account


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add("log", type=Path, metavar="LOG", help="a CSV, TSV, text, xlsx or npz file")
    for flag in ("--inputs", "--outputs"):
        add(
            flag,
            nargs="+",
            type=column,
            required=True,
            metavar="COLUMN",
            help="names or zero-based indices",
        )
    add_limits(
        parser,
        "numbers, or one for each channel such as 0,0 100,50",
        "likewise; -inf and inf leave a side open",
        required=True,
    )
    add("-o", "--out", type=Path, required=True, metavar="FILE", help="where the shield is saved")
    add("--time", type=column, metavar="COLUMN", help="the log is split at gaps in this column")
    add(
        "--episode",
        type=column,
        metavar="COLUMN",
        help="the log is split where this column changes",
    )
    add("--t-ini", type=int, metavar="N", help="length of the window (default: chosen)")
    add(
        "--noise",
        type=lambda text: text if text == "auto" else numbers(text),
        default="auto",
        metavar="BOUND",
        help="on the prediction error (default: auto)",
    )
    add("--method", choices=METHODS, default="auto", help="default: auto")
    add("--horizon", type=int, metavar="N", help="of the predictive method (default: chosen)")
    add("--lambda-min", type=float, default=1.0, metavar="X", help="in (0, 1] (default: 1)")
    add(
        "--beta",
        type=float,
        default=1e6,
        metavar="X",
        help="weight of the decay rate (default: 1e6)",
    )
    add("--solver", choices=SOLVERS, default="auto", help="default: auto")


def run(args: argparse.Namespace) -> int:
    """Read, fit, save and give an account."""
    if args.out.exists() and not holds_shield(args.out):
        raise DataError(f"{args.out} exists and is not a saved shield; give another file as -o")
    data = Dataset.read(
        args.log, inputs=args.inputs, outputs=args.outputs, time=args.time, episode=args.episode
    )
    names = (
        "u_limits",
        "y_limits",
        "t_ini",
        "noise",
        "method",
        "horizon",
        "lambda_min",
        "beta",
        "solver",
    )
    shield = Shield.fit(data, **{name: getattr(args, name) for name in names})
    shield.save(args.out)
    show(account(shield))
    say(f"Wrote {args.out}")
    return 0
