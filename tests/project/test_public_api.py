"""What is public stays. `public_api.txt` may gain lines, and never loses one."""

import importlib
import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import gymnasium as gym

from safe_io_gym._cli import parser
from safe_io_gym._predictor import Predictor

MODULES = ("", ".wrappers", ".wrappers.vector", ".agents", ".agents.sb3", ".envs")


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
        made_by_us = value.__name__ in {"Shield", "Guard"}
        yield name + ("" if made_by_us else signature(value))
        yield from members(name, value)


def surface():
    for path in (f"safe_io_gym{x}" for x in MODULES):
        module = importlib.import_module(path)
        for name in module.__all__:
            value = getattr(module, name)
            again = path == "safe_io_gym.wrappers"  # these are described under the top package
            yield from [f"{path}.{name}"] if again else described(f"{path}.{name}", value)
    yield from members("shield.predictor", Predictor)
    for name, spec in gym.registry.items():
        if name.startswith("SafeIO/"):
            yield name + signature(gym.envs.registration.load_env_creator(spec.entry_point))
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions[1:]:
            for flag in action.option_strings or [action.metavar]:
                yield f"safe-io-gym {name} {flag}"
                yield from (f"safe-io-gym {name} {flag} {x}" for x in action.choices or ())


def test_the_public_surface_is_the_pinned_one():
    pinned = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
    assert sorted(surface()) == pinned


def test_no_other_module_looks_public(root):
    tops = ("safe_io_gym", "agents", "envs", "experiments")
    files = [file.relative_to(root) for top in tops for file in (root / top).rglob("*.py")]
    visible = [x.as_posix() for x in files if not any(part[0] == "_" for part in x.parts)]
    assert visible == ["safe_io_gym/wrappers/vector.py"]
