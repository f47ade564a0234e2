import pytest
from oracle import LAG, UNIT, Plant, uniform

from safe_io_gym import Shield, collect


@pytest.fixture(scope="session")
def noisy():
    """The log of a noisy lag, and its backup shield."""
    data = collect(Plant(*LAG, noise=uniform(0.01), length=100), 1500, seed=0)
    return data, Shield.fit(data, **UNIT, method="backup")
