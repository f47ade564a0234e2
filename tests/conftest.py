import os
import shlex
from functools import cache
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run on every core
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest
from oracle import LAG, PAPER, UNIT, Cart, Plant, uniform

from safe_io_gym import Shield, collect
from safe_io_gym._backup import hyperparameters
from safe_io_gym._cli import main


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the longest tests at full size")


@pytest.fixture(scope="session")
def full(request):
    return request.config.getoption("--full")


@pytest.fixture(scope="session")
def paper_log():
    return collect(Plant(*PAPER, length=50), 200, seed=0)


@pytest.fixture(scope="session")
def shield(paper_log):
    return Shield.fit(paper_log, **UNIT, t_ini=5)


@pytest.fixture(scope="session", params=["maximal", "predictive"])
def either(request, paper_log):
    return Shield.fit(paper_log, **UNIT, t_ini=5, method=request.param)


@pytest.fixture(scope="session")
def cart_shield():
    """Give the shield of a `Cart` whose mass is 1, by its method."""
    data, limit = collect(Cart(), 1000, seed=0), np.array([3, np.inf])
    return cache(lambda method: Shield.fit(data, y_limits=(-limit, limit), method=method))


@pytest.fixture(scope="session")
def noisy():
    """The log of a noisy lag, and its backup shield."""
    data = collect(Plant(*LAG, noise=uniform(0.01), length=100), 1500, seed=0)
    return data, Shield.fit(data, **UNIT, method="backup")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture
def briefly(monkeypatch):
    """Train networks for a moment, where a test does not judge how well they learn."""
    monkeypatch.setattr(hyperparameters, "TRAINING_STEPS", 300)
    monkeypatch.setattr(hyperparameters, "POLICY_STEPS", 60)
    monkeypatch.setattr(hyperparameters, "SAMPLES", 128)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder; return its status and all that it printed."""

    def run(line, *more):
        status = main([*shlex.split(line), *map(str, more)])
        return status, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def real_logs(root):
    folder = root.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured logs are not beside this checkout")
    return folder
