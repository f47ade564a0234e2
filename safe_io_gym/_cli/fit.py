"""Fit a shield to a log file, and save it."""

import argparse
from collections.abc import Iterable
from inspect import signature
from pathlib import Path
from typing import Any

from safe_io_gym._base.errors import DataError
from safe_io_gym._cli.flags import DEFAULT, add_limits, check_out, column, numbers
from safe_io_gym._cli.terminal import say, show
from safe_io_gym._data.dataset import Dataset, names_of
from safe_io_gym._data.logs.run import find_column
from safe_io_gym._interfaces.options import SOLVERS
from safe_io_gym._limits.text import parse_constraint
from safe_io_gym._methods import METHODS
from safe_io_gym._reports.summary import summary
from safe_io_gym._shield import Shield

_DEFAULTS = signature(Shield.fit).parameters
_OPTIONS: dict[str, dict[str, Any]] = {
    "u_choices": {
        "nargs": "+",
        "type": numbers,
        "metavar": "ROW",
        "help": "the only inputs allowed, such as 0 100, or 0,0 0,1 1,1",
    },
    "du_limits": {
        "nargs": 2,
        "type": numbers,
        "metavar": ("LOW", "HIGH"),
        "help": "on an input's change in one step",
    },
    "disturbances": {
        "nargs": "+",
        "type": column,
        "metavar": "OUTPUT",
        "help": "names, or places among --outputs, of signals that are only measured",
    },
    "parameters": {
        "nargs": "+",
        "type": column,
        "metavar": "OUTPUT",
        "help": "likewise, of signals that only place a --constraint",
    },
    "t_ini": {"type": int, "metavar": "N", "help": "length of the window (default: chosen)"},
    "noise": {
        "type": lambda text: text if text == "auto" else numbers(text),
        "metavar": "BOUND",
        "help": f"on the prediction error {DEFAULT}",
    },
    "method": {"choices": [*METHODS], "help": DEFAULT},
    "horizon": {"type": int, "metavar": "N", "help": "of a plan or a roll-out (default: chosen)"},
    "lambda_min": {"type": float, "metavar": "X", "help": f"in (0, 1] {DEFAULT}"},
    "beta": {"type": float, "metavar": "X", "help": f"weight of the decay rate {DEFAULT}"},
    "solver": {"choices": SOLVERS, "help": DEFAULT},
    "risk": {
        "type": float,
        "metavar": "X",
        "help": f"the share of episodes that may fail {DEFAULT}",
    },
    "seed": {"type": int, "metavar": "N", "help": f"of the fit's random choices {DEFAULT}"},
    "progress_bar": {"action": "store_true", "help": "show the stages of the fit"},
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add(
        "log",
        type=Path,
        metavar="LOG",
        help="a CSV, LabVIEW, xlsx, npz, MATLAB, Parquet or HDF5 file, or a Minari dataset",
    )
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
    )
    add("-o", "--out", type=Path, required=True, metavar="FILE", help="where the shield is saved")
    add("--time", type=column, metavar="COLUMN", help="the log is split at gaps in this column")
    add(
        "--episode",
        type=column,
        metavar="COLUMN",
        help="the log is split where this column changes",
    )
    add("--unsafe", type=column, metavar="COLUMN", help="flags of failures, whose limit is learned")
    add("--encoding", metavar="NAME", help="of a text that is neither Unicode nor Windows-1252")
    add("--period", type=float, metavar="X", help="resample on the time column, at this step")
    add_options(parser, _OPTIONS)


def add_options(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """Add flags for some options of `Shield.fit`."""
    for name in names:
        parser.add_argument(
            f"--{name.replace('_', '-')}", default=_DEFAULTS[name].default, **_OPTIONS[name]
        )


def _place(data: Dataset, output: str | int) -> int:
    names = names_of(data)[data.u.shape[1] :]
    return find_column(names, len(names), output)


def run(args: argparse.Namespace) -> int:
    """Read, fit, save and summarise."""
    check_out(args.out)
    if args.y_limits is None and not args.constraint and args.unsafe is None:
        raise DataError("give --y-limits LOW HIGH, --constraint TEXT or --unsafe COLUMN")
    constraints = {text.strip(): parse_constraint(text) for text in args.constraint or ()}
    data = Dataset.read(
        args.log,
        inputs=args.inputs,
        outputs=args.outputs,
        time=args.time,
        episode=args.episode,
        period=args.period,
        unsafe=args.unsafe,
        encoding=args.encoding,
    )
    args.disturbances = [_place(data, name) for name in args.disturbances or ()]
    args.parameters = [_place(data, name) for name in args.parameters or ()]
    args.constraints = constraints or None
    names = ("constraints", "u_limits", "y_limits", *_OPTIONS)
    shield = Shield.fit(data, **{name: getattr(args, name) for name in names})
    shield.save(args.out)
    show(summary(shield))
    say(f"Wrote {args.out}")
    return 0
