"""The installed package works away from the checkout, and beside it."""

import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

PROGRAM = """
import gymnasium as gym, safe_io_gym, safe_io_gym.agents, agents, envs
from safe_io_gym import Shield, ShieldAction, collect

env = gym.make("SafeIO/DelayedDoubleIntegrator-v0")
env = ShieldAction(env, Shield.fit(collect(env, 200, seed=0), u_limits=(-1, 1), y_limits=(-1, 1)))
env.reset(seed=0)
assert 0.999 < max(env.step([1.0])[4]["true_output"] for _ in range(100)) <= 1
print(safe_io_gym.__file__, getattr(agents, "OWNER", None), getattr(envs, "OWNER", None))
"""


def run(folder, *words):
    done = subprocess.run(list(map(str, words)), cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def printed_kernel(folder, scripts):
    saved = Path(__file__).parents[1] / "formats" / "saved" / "v1_predictive.json"
    return run(folder, scripts / "safe-io-gym", "inspect", saved, "-o", "plots")


@pytest.fixture
def checkout(root, tmp_path):
    """Return a copy of the sources, committed to a repository of its own."""
    copy = tmp_path / "checkout"
    for name in ("safe_io_gym", "agents", "envs", "experiments"):
        shutil.copytree(
            root / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", "*.so")
        )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(root / name, copy)
    author = ("-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false")
    for words in (["init"], ["add", "."], [*author, "commit", "-m", "Add the sources"]):
        run(copy, "git", *words)
    return copy


def install(folder, source):
    """Install into a new environment that borrows the dependencies, and return its scripts."""
    venv.create(folder)
    scripts = folder / Path(sys.executable).parent.name
    flags = ("--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed")
    site = run(folder, scripts / "python", "-c", "import site; print(site.getsitepackages()[-1])")
    Path(site.strip(), "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(folder, scripts / "python", "-m", "pip", "install", *flags, source)
    return scripts


@pytest.mark.parametrize("compiler", [True, False])
@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_it_runs_in_a_folder_with_its_own_envs_and_agents(
    checkout, tmp_path, source, compiler, monkeypatch, full
):
    if not full and (source, compiler) not in {("wheel", True), ("git", False)}:
        pytest.skip("make test-full runs it")
    if not compiler:
        monkeypatch.setenv("CC", "no-such-compiler")
    elif not shutil.which("cc"):
        pytest.skip("there is no compiler")
    monkeypatch.delenv("PYTHONPATH", raising=False)
    location = f"git+{checkout.as_uri()}"
    if source == "sdist":
        run(checkout, sys.executable, "-m", "build", "--no-isolation", "--sdist")
        (location,) = checkout.glob("dist/*.tar.gz")
    if source == "wheel":  # which is built from the sdist
        run(checkout, sys.executable, "-m", "build", "--no-isolation")
        (location,) = checkout.glob("dist/*.whl")
        with zipfile.ZipFile(location) as wheel:
            names = [name for name in wheel.namelist() if ".dist-info/" not in name]
        assert {name.split("/")[0] for name in names} == {"safe_io_gym"}
        assert "safe_io_gym/py.typed" in names
    scripts, project = install(tmp_path / "venv", location), tmp_path / "project"
    for name in ("agents", "envs"):
        (project / name).mkdir(parents=True)
        (project / name / "__init__.py").write_text("OWNER = 'user'")

    printed = run(project, scripts / "python", "-c", PROGRAM)
    assert printed.startswith(str(tmp_path / "venv"))
    assert printed.endswith(" user user\n")
    assert printed_kernel(project, scripts).count("NumPy") == (not compiler)
    study = "compare --agent lqr --steps 200 --seeds 1 --eval-episodes 1 --data-steps 200"
    run(project, scripts / "safe-io-gym", *study.split())
    assert (project / "runs" / "compare" / "report.html").is_file()
    # Started in the checkout, Python finds the source folder before the installed package.
    beside = PROGRAM.replace(", agents, envs", "; agents = envs = None")
    assert run(checkout, scripts / "python", "-c", beside).startswith(str(checkout))
