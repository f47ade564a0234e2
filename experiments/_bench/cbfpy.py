"""cbfpy's filter for the paper's plant. Unlike ours, it is given the model and the state."""

import os
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym.experiments._bench.race import Step
from safe_io_gym.experiments._paper import PERIOD

# What cbfpy recommends for a CPU. JAX reads them when it is imported.
_ENVIRONMENT = {
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "OPENBLAS_NUM_THREADS": "1",
}


def keep_jax_to_one_core() -> None:
    """Set JAX up, before it is imported."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def cbfpy_filter(lambda_min: float) -> Any:
    """Return its jitted filter on the state two steps ahead; the barrier is braking distance."""
    keep_jax_to_one_core()
    import jax.numpy as jnp  # noqa: PLC0415 - optional
    from cbfpy import CBF, CBFConfig  # noqa: PLC0415

    signs = jnp.array([1.0, -1.0])

    class Config(CBFConfig):  # type: ignore[misc]
        def f(self, z: Any) -> Any:
            return jnp.array([z[1], 0.0])

        def g(self, z: Any) -> Any:
            return jnp.array([[0.0], [1.0]])

        def h_1(self, z: Any) -> Any:
            x = z[0] * signs
            v = z[1] * signs
            return 1 - x - jnp.maximum(v, 0) ** 2 / 2 - 2 * PERIOD * v

        def alpha(self, h: Any) -> Any:
            return lambda_min / PERIOD * h

    config = Config(n=2, m=1, u_min=np.array([-1.0]), u_max=np.array([1.0]), relax_qp=False)
    return CBF.from_config(config).safety_filter


def cbfpy_step(lambda_min: float) -> Step:
    """Return that filter with the state that it needs."""
    safety_filter = cbfpy_filter(lambda_min)
    ahead = np.zeros(2)
    safety_filter(ahead, np.zeros(1))  # compiles it

    def step(wish: Array, y: Array) -> tuple[Array]:
        u = np.asarray(safety_filter(ahead, wish))
        ahead[0] += PERIOD * ahead[1]
        ahead[1] += PERIOD * u[0]
        return (u,)

    return step
