"""torch behind the array API."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from array_api_compat import torch as torch_api

from safe_io_gym._base.library import Library, Rows, mapped


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _multiplies_exactly(device: str) -> bool:
    """Say whether products of floats are sure to be free of TF32 and of autocasting."""
    if device != "cuda":
        return device == "mps"  # which has no doubles
    matmul = torch.backends.cuda.matmul
    setting = getattr(matmul, "fp32_precision", None)  # from torch 2.9 on
    is_tf32 = setting == "tf32" if setting else matmul.allow_tf32
    return not (is_tf32 or torch.is_autocast_enabled())


# The standard's two-sided functions work out a common type, which torch's compiler cannot trace.
_BINARY = ("add", "subtract", "multiply", "divide", "pow", "hypot", "where")
_NAMESPACE = SimpleNamespace(
    **vars(torch_api)
    | {name: getattr(torch, name) for name in _BINARY}
    | {"maximum": lambda x, y: x.clamp(min=y), "minimum": lambda x, y: x.clamp(max=y)}
)


class TorchLibrary(Library):
    """It reads no value on the host, and holds under any of torch's global modes."""

    def __init__(self, device: torch.device, *, is_double: bool) -> None:
        super().__init__(_NAMESPACE, torch.float64 if is_double else torch.float32, device)

    def constant(self, x: Any) -> Any:
        """See `Library.constant`. It must also serve after `inference_mode` has ended."""
        with torch.inference_mode(False):
            return super().constant(x)

    def array(self, x: Any) -> Any:
        """See `Library.array`. No gradient passes through a shield."""
        if isinstance(x, bool):
            return torch.full((), x, device=self.device)
        return torch.as_tensor(x, device=self.device).detach()

    def clip(self, x: Any, low: Any, high: Any) -> Any:
        """See `Library.clip`."""
        return x.clamp(min=low).clamp(max=high)

    def repeat(self, times: int, step: Callable[[Rows], Rows], rows: Rows) -> Rows:
        """See `Library.repeat`. Written out, the steps would take minutes to compile."""
        if times < 2 or not torch.compiler.is_compiling():
            return super().repeat(times, step, rows)

        def own(rows: Rows) -> Any:
            return mapped(lambda x: x.clone(memory_format=torch.contiguous_format), rows)

        count = torch.zeros((), dtype=torch.int64, device="cpu")
        return torch.while_loop(  # type: ignore[no-any-return, no-untyped-call]
            lambda done, _: done < times,
            lambda done, x: (done + 1, own(step(x))),
            (count, own(rows)),
        )[1]

    def matmul(self, x: Any, W: Any) -> Any:
        """See `Library.matmul`."""
        if _multiplies_exactly(self.device.type):
            return x @ W
        return (x.double() @ W.double()).to(self.dtype)
