"""Kinds of file that are easy to misread in silence."""

import warnings
from collections import OrderedDict

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from safe_io_gym import DataError, Dataset, SafeIOWarning
from safe_io_gym._data.dataset import finals_of, marks_of, starts_of

U, Y, OTHER = np.random.default_rng(0).normal(size=(3, 120)).round(6)
NAMED = {"inputs": "drive", "outputs": "speed"}
FORMS = ["csv", "xlsx", "npz", "mat", "parquet", "h5"]
STEP = np.arange(120) % 40
spaces = gym.spaces


def saved(folder, form, **columns):
    path = folder / f"log.{form}"
    if form == "h5":
        with h5py.File(path, "w") as file:
            file.update(columns)
    elif form in {"npz", "mat"}:
        np.savez(path, **columns) if form == "npz" else savemat(path, columns)
    else:
        getattr(pd.DataFrame(columns), f"to_{form.replace('xlsx', 'excel')}")(path, index=False)
    return path


class Nested(gym.Env):
    action_space = spaces.Box(-1, 1, (2,))
    observation_space = spaces.Dict(
        OrderedDict(
            z=spaces.Box(-9, 9, (2, 2)),
            mode=spaces.Discrete(3, start=1),
            a=spaces.Tuple([spaces.Box(-9, 9, (1,)) for _ in range(11)]),
        )
    )

    def reset(self, *, seed=None, options=None):
        self.t = 0
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {"t": np.zeros(1)}

    def step(self, action):
        self.t += 1
        return (
            self.observation_space.sample(),
            0.0,
            self.t == 4,
            False,
            {"t": np.full(1, 1.0 * self.t)},
        )


@pytest.mark.parametrize("form", ["hdf5", "arrow", "parquet"])
def test_minaris_own_datasets_give_what_the_wrapper_reads(form, tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(Nested(), data_format=form, record_infos=True)
    seen = []
    for seed in range(11):
        steps = [env.reset(seed=seed), *(env.step(np.float32([0, t / 4])) for t in range(4))]
        seen.append([spaces.flatten(Nested.observation_space, x[0]) for x in steps])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        env.create_dataset("plant-v0")
    columns = {"inputs": "actions", "outputs": ["observations", "infos/t"]}
    data = Dataset.read(tmp_path / "plant-v0", **columns, unsafe="terminations")
    np.testing.assert_array_equal(data.y[:, :-1], np.array(seen)[:, :-1].reshape(44, -1))
    np.testing.assert_array_equal(finals_of(data)[:, :-1], np.array(seen)[:, -1])
    np.testing.assert_array_equal(data.y[:, -1], 4 * data.u[:, 1])
    np.testing.assert_array_equal(marks_of(data), data.y[:, -1] == 3)


@pytest.mark.parametrize("rows", [40, 8])
def test_an_array_without_a_row_for_each_reading_is_refused(tmp_path, rows):
    arrays = {"actions": U[:40], "observations": Y[:41], "infos/x": OTHER[:rows]}
    path = saved(tmp_path, "h5", **{f"episode_0/{key}": x for key, x in arrays.items()})
    for outputs in (["observations", "infos/x"], "infos/x"):
        with pytest.raises(DataError, match="of one instant"):
            Dataset.read(path, inputs="actions", outputs=outputs)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "flags",
    [{"dones": STEP == 39}, {"Terminals": 1.0 * (STEP == 39)}, {"episode_starts": 1 * (STEP == 0)}],
    ids=["dones", "terminals", "starts"],
)
def test_one_table_gives_the_same_episodes_in_every_format(tmp_path, form, flags):
    path = saved(tmp_path, form, drive=U, speed=Y, timeout=30 + 0 * U, **flags)
    for episode in (None, *flags):
        data = Dataset.read(path, **NAMED, episode=episode)
        assert (starts_of(data).tolist(), data.y[:, 0].tolist()) == ([0, 40, 80], Y.tolist())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("column", [{"episode": np.arange(120) // 40}, {"done": STEP > 37}])
def test_a_doubtful_split_is_told(tmp_path, form, column):
    with pytest.warns(SafeIOWarning, match=f"where '{next(iter(column))}' says"):
        data = Dataset.read(saved(tmp_path, form, drive=U, speed=Y, **column), **NAMED)
    assert {40, 80} < set(starts_of(data))


def test_episodes_along_an_axis_are_refused_and_nested_groups_are_episodes(tmp_path):
    with pytest.raises(DataError, match="first axis"):
        Dataset.read(
            saved(tmp_path, "npz", drive=U.reshape(3, 40), speed=Y.reshape(3, 40, 1)), **NAMED
        )
    parts = {
        f"data/demo_{k}/{name}": x.reshape(12, 10)[k]
        for k in range(12)
        for name, x in (("drive", U), ("obs/speed", Y))
    }
    path = saved(tmp_path, "h5", **parts)
    data = Dataset.read(path, **NAMED)
    assert (len(starts_of(data)), data.y[:, 0].tolist()) == (12, Y.tolist())
    one = Dataset.read(path, inputs="data/demo_1/drive", outputs="/data/demo_1/obs/speed")
    assert one.y[:, 0].tolist() == Y[10:20].tolist()


def test_a_name_gives_what_h5py_gives(tmp_path):
    path = saved(tmp_path, "h5", **{"drive": U, "raw/ch1": Y, "wanted/speed": OTHER})
    with h5py.File(path, "a") as file:
        file["speed"] = h5py.SoftLink("/raw/ch1")
        file["raw/loop"], file["alias"] = file["raw"], file["raw"]
        file["wanted/far"], file["far"] = Y, h5py.ExternalLink("other.h5", "/x")
    for name in ("speed", "/speed", "alias/ch1"):
        assert Dataset.read(path, inputs="drive", outputs=name).y[:, 0].tolist() == Y.tolist()
    with pytest.raises(DataError, match="another file"):
        Dataset.read(path, inputs="drive", outputs="far")


def test_netcdfs_packed_and_missing_values(tmp_path):
    counts = np.where(np.arange(120) == 7, -32767, 1000 * Y).astype(np.int16)
    with h5py.File(path := saved(tmp_path, "h5", drive=U, speed=counts), "a") as file:
        file["speed"].attrs.update(scale_factor=[1e-3], add_offset=[20.0], _FillValue=counts[7:8])
    with pytest.warns(SafeIOWarning, match="row 7"):
        data = Dataset.read(path, **NAMED)
    np.testing.assert_allclose(data.y[:, 0], 20 + np.delete(Y, 7), atol=1e-3)


def test_columns_that_were_not_asked_for_do_not_matter(tmp_path, monkeypatch):
    monkeypatch.setattr("safe_io_gym._data.logs.kinds.MAX_FILE_BYTES", 20_000)
    columns = {
        "ragged": [[1.0] * (t % 3) for t in range(120)],
        "plan": np.zeros((120, 3, 2)).tolist(),
        "drive": U,
        "state": pa.StructArray.from_arrays([Y] * 8, list("abcdefgh")),
    }
    pq.write_table(pa.table(columns), path := tmp_path / "log.parquet")
    assert Dataset.read(path, inputs="drive", outputs="state").y.shape == (120, 8)
    assert Dataset.read(path, inputs="plan[5]", outputs="state.h").y[:, 0].tolist() == Y.tolist()
    with pytest.raises(DataError, match="lists of 'ragged' differ"):
        Dataset.read(path, inputs="drive", outputs="ragged")
    assert len(Dataset.read(saved(tmp_path, "npz", drive=U, speed=Y, film=np.zeros(9999)), **NAMED))


@pytest.mark.parametrize("period", [0.1, 0.1001, 0.098])
@pytest.mark.parametrize("lag", [0.0, 0.02, 0.07, -0.01])
def test_a_reading_keeps_its_own_command_on_a_drifting_clock(tmp_path, period, lag):
    steps = np.arange(600.0)
    times = 1000 + period * steps + np.random.default_rng(0).uniform(0, 0.004, 600)
    parts = [{"t": times, "speed": steps}, {"t": times + lag, "drive": steps}]
    table = pd.concat(map(pd.DataFrame, parts)).sort_values("t")
    data = Dataset.read(
        saved(tmp_path, "csv", **table.to_dict("list")), **NAMED, time="t", period=0.1
    )
    assert data.u[:, 0].tolist() == data.y[:, 0].tolist() == steps.tolist()


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "скорость"), ("cp932", "速度")])
def test_another_code_page_is_read_by_index_or_with_its_encoding(tmp_path, cli, encoding, name):
    path = tmp_path / "log.csv"
    pd.DataFrame({"drive": U, name: Y}).to_csv(path, index=False, encoding=encoding)
    for options in ({"outputs": 1}, {"outputs": name, "encoding": encoding}):
        assert Dataset.read(path, inputs="drive", **options).y[:, 0].tolist() == Y.tolist()
    with pytest.raises(DataError, match=r"the columns are \['drive', .*encoding="):
        Dataset.read(path, inputs="drive", outputs=name)
    with pytest.raises(DataError, match="encoding must be"):
        Dataset.read(path, inputs=0, outputs=1, encoding="nonsense")
