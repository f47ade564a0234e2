"""`Dataset.save` and `Dataset.load` keep a log whole."""

from dataclasses import fields
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from safe_io_gym import DataError, Dataset, collect
from safe_io_gym._data.dataset import finals_of


def cart_pole():
    names = ["x", "速さ", "angle"]
    env = gym.make("CartPole-v1")
    return collect(env, 60, output=[0, 1, 2], names=names, unsafe="terminated", seed=0)


@pytest.mark.parametrize("make", [cart_pole, lambda: Dataset([1.0, 2.0], [3.0, 4.0])])
def test_every_part_comes_back(make, tmp_path):
    data = make()
    data.save(tmp_path / "log")
    loaded = Dataset.load(tmp_path / "log")
    for name in {x.name for x in fields(Dataset)} - {"_finals"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(data, name))
    np.testing.assert_equal(finals_of(loaded), finals_of(data))


def test_a_file_of_version_1_opens():
    data = Dataset.load(Path(__file__).parents[1] / "formats" / "saved" / "log_v1.npz")
    assert repr(data) == "Dataset(60 rows, 4 trajectories, 1 inputs, 3 outputs)"
    assert data._names[2] == "速さ"


def test_other_files_are_refused(tmp_path):
    cart_pole().save(tmp_path / "log.npz")
    whole = (tmp_path / "log.npz").read_bytes()
    (tmp_path / "cut.npz").write_bytes(whole[: len(whole) // 2])
    np.savez(tmp_path / "plain.npz", u=[1.0], y=[1.0])
    np.savez(tmp_path / "pickled.npz", header=np.array([{}]))
    for name in ("cut", "plain", "pickled"):
        with pytest.raises(DataError, match="is damaged, or was not written by"):
            Dataset.load(tmp_path / f"{name}.npz")
