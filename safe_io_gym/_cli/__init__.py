"""The `safe-io-gym` command. Each subcommand imports its work only when it runs."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from safe_io_gym import __version__
from safe_io_gym._base.errors import SafeIOError, SafeIOWarning
from safe_io_gym._cli import assess, bench, compare, export, fit, inspect, learn, paper
from safe_io_gym._cli.flags import protect_negatives
from safe_io_gym._cli.terminal import complain, show_warning

_COMMANDS = {
    "learn": learn,
    "compare": compare,
    "paper": paper,
    "fit": fit,
    "assess": assess,
    "inspect": inspect,
    "export": export,
    "bench": bench,
}


def parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    whole = argparse.ArgumentParser(
        prog="safe-io-gym",
        description="Hard input and output limits for reinforcement learning, from a log.",
        allow_abbrev=False,
    )
    whole.add_argument("--version", action="version", version=f"safe-io-gym {__version__}")
    commands = whole.add_subparsers(required=True, dest="command")
    for name, module in _COMMANDS.items():
        text = module.__doc__
        module.add_flags(commands.add_parser(name, help=text, description=text, allow_abbrev=False))
    return whole


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = parser().parse_args(protect_negatives(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", SafeIOWarning)
            warnings.showwarning = show_warning
            return int(_COMMANDS[args.command].run(args))
    except (SafeIOError, OSError) as error:
        complain(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        complain("interrupted")
        return 130
