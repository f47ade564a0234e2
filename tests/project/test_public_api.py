"""Every released call still works. `public_api.txt` may gain lines, and never loses one."""

import ast
import importlib
import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import gymnasium as gym
import pytest

from safe_io_gym._cli import parser
from safe_io_gym._identification.matrices import UserPredictor

MODULES = ("", ".functional", ".wrappers", ".wrappers.vector", ".agents", ".agents.sb3", ".envs")


def signature(function):
    plain = [x.replace(annotation=x.empty) for x in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([x for x in plain if x.name not in {"self", "cls"}]))


def members(name, kind):
    names = {*vars(kind), *(x.name for x in (fields(kind) if is_dataclass(kind) else ()))}
    for member in (x for x in names if not x.startswith("_")):
        value = getattr(kind, member, None)
        method = inspect.isfunction(value) or inspect.ismethod(value)
        yield f"{name}.{member}{signature(value) if method else ''}"


def described(name, value):
    if inspect.ismodule(value):
        yield name
    elif not inspect.isclass(value):
        yield name + signature(value)
    elif issubclass(value, BaseException):
        yield f"{name} < {', '.join(base.__name__ for base in value.__bases__)}"
    else:
        made_by_us = value.__name__ in {"Shield", "Guard", "Assessment"}
        yield name + ("" if made_by_us else signature(value))
        yield from members(name, value)


def surface():
    for path in (f"safe_io_gym{x}" for x in MODULES):
        module = importlib.import_module(path)
        for name in module.__all__:
            value = getattr(module, name)
            again = path == "safe_io_gym.wrappers"  # these are described under the top package
            yield from [f"{path}.{name}"] if again else described(f"{path}.{name}", value)
    yield from members("shield.predictor", UserPredictor)
    for name, spec in gym.registry.items():
        if name.startswith("SafeIO/"):
            yield name + signature(gym.envs.registration.load_env_creator(spec.entry_point))
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions[1:]:
            for flag in action.option_strings or [action.metavar]:
                yield f"safe-io-gym {name} {flag}"
                yield from (f"safe-io-gym {name} {flag} {x}" for x in action.choices or ())


def parameters(line):
    """Return the positional names, each name's default or None, and which catch-alls there are."""
    args = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    places = [x.arg for x in args.args]
    defaults = [None] * (len(places) - len(args.defaults)) + args.defaults + args.kw_defaults
    names = places + [x.arg for x in args.kwonlyargs]
    values = [x and ast.unparse(x) for x in defaults]
    return (
        places,
        dict(zip(names, values, strict=True)),
        {x for x in ("vararg", "kwarg") if getattr(args, x)},
    )


def still_serves(now, released):
    """Say whether every call that fitted the released line fits the present one, to like effect."""
    if "(" not in released or now.split("(")[0] != released.split("(")[0]:
        return now == released
    (places, defaults, rest), (had_places, had, had_rest) = parameters(now), parameters(released)
    return (
        places[: len(had_places)] == had_places
        and ("vararg" not in had_rest or places == had_places)
        and rest >= had_rest
        and all(name in defaults and value in {None, defaults[name]} for name, value in had.items())
        and all(value is not None for name, value in defaults.items() if name not in had)
    )


@pytest.mark.parametrize(
    ("now", "serves"),
    [
        ("f(a, b=1, *, c, **rest)", True),
        ("f(a, b=1, d=2, *, c=0, e=None, **rest)", True),
        ("f(a, b=1, *, c, e, **rest)", False),
        ("f(a, b=2, *, c, **rest)", False),
        ("f(a, b, *, c, **rest)", False),
        ("f(a, d=2, b=1, *, c, **rest)", False),
        ("f(a, *, b=1, c, **rest)", False),
        ("f(x, b=1, *, c, **rest)", False),
        ("f(a, b=1, *, c)", False),
    ],
)
def test_only_changes_that_keep_every_call_working_pass(now, serves):
    assert still_serves(now, "f(a, b=1, *, c, **rest)") == serves


def test_every_released_call_still_works_and_every_public_name_is_listed():
    pinned = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
    present = list(surface())
    assert not [old for old in pinned if not any(still_serves(now, old) for now in present)]
    assert not [now for now in present if not any(still_serves(now, old) for old in pinned)]


def test_no_other_module_looks_public(root):
    tops = ("safe_io_gym", "agents", "envs", "experiments")
    files = [file.relative_to(root) for top in tops for file in (root / top).rglob("*.py")]
    visible = [x.as_posix() for x in files if not any(part[0] == "_" for part in x.parts)]
    assert sorted(visible) == ["safe_io_gym/functional.py", "safe_io_gym/wrappers/vector.py"]
