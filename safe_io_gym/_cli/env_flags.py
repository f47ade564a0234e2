"""The flags that say which env to make, and where its outputs are."""

import sys
from collections.abc import Callable
from pathlib import Path

from safe_io_gym._base.errors import DataError
from safe_io_gym._cli.flags import column, json_object
from safe_io_gym._spaces.failures import WORDS
from safe_io_gym.wrappers._options import DEFAULT_START, STARTS


def add_env_flags(add: Callable[..., object]) -> None:
    """Add `--env-kwargs` and `--outputs`."""
    add("--env-kwargs", type=json_object, metavar="JSON", help="for gymnasium.make")
    add("--outputs", nargs="+", metavar="INDEX", help="into the flat observation, or a key of info")


def add_start(add: Callable[..., object]) -> None:
    """Add `--start`."""
    add("--start", choices=STARTS, help=f"the history at reset (default: {DEFAULT_START})")


def add_unsafe(add: Callable[..., object]) -> None:
    """Add `--unsafe`."""
    add("--unsafe", choices=WORDS, help="the env's own signal of a failure")


def outputs_of(words: list[str]) -> list[int] | str:
    """Read `--outputs`."""
    parts = [column(part) for word in words for part in word.split(",")]
    indices = [part for part in parts if isinstance(part, int)]
    if len(indices) < len(parts) and len(parts) > 1:
        raise DataError(f"--outputs takes indices or one key of info, got {' '.join(words)}")
    return indices or words[0]


def allow_own_module(env: str) -> None:
    """Let an ID of the form MODULE:ID name a module in the working folder."""
    if ":" in env:
        sys.path.append(str(Path.cwd()))
