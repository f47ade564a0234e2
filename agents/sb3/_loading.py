"""Loading a saved model without being told its algorithm."""

from importlib import import_module
from pathlib import Path
from typing import Any

from stable_baselines3.common.save_util import load_from_zip_file

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.files import readable_file


def load_model(path: Path) -> Any:
    """Return a model that can predict. A policy's class comes from its algorithm's package."""
    file = readable_file(path)
    try:
        data, *_ = load_from_zip_file(file, device="cpu")
        modules = [x.__module__.split(".") for x in (data or {})["policy_class"].__mro__]
        package, folder, *_ = next(
            x for x in modules if x[0] in {"stable_baselines3", "sb3_contrib"}
        )
        masked = ["common", "maskable"] in (x[1:3] for x in modules)
        folder = "ppo_mask" if masked else {"common": "ppo"}.get(folder, folder)
        algorithms = import_module(f"{package}.{folder}")
        kind = next(x for x in vars(algorithms).values() if hasattr(x, "policy_aliases"))
        return kind.load(file, device="cpu")
    except (
        AssertionError,
        ImportError,
        KeyError,
        RuntimeError,
        StopIteration,
        ValueError,
    ) as error:
        raise DataError(
            f"{file} is not a model that Stable-Baselines3 can load here ({error}); give a file "
            "written by model.save"
        ) from None
