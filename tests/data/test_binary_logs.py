"""Parquet, HDF5 and Minari, the size limit, and files of kinds that are not read."""

import bz2
import lzma
import pickle

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from safe_io_gym import DataError, Dataset, SafeIOWarning
from safe_io_gym._data.dataset import finals_of, starts_of

U, Y = np.random.default_rng(0).normal(size=(2, 120))
NAMED = {"inputs": "drive", "outputs": "speed"}
TIMES = {
    "numbers": 0.1 * np.arange(120),
    "stamps": pd.date_range("2024-03-31", periods=120, freq="min", tz="Europe/Berlin"),
    "durations": pd.to_timedelta(np.arange(120), "s"),
    "texts": pd.date_range("2024-03-31", periods=120, freq="s").astype(str),
}


def assert_whole(data, starts=(0,)):
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), np.column_stack([U, Y]))
    assert starts_of(data).tolist() == list(starts)


@pytest.mark.parametrize("time", TIMES)
def test_parquet_from_pandas(tmp_path, time):
    table = pd.DataFrame({"drive": U, "speed": Y, "run": np.repeat(["a", "b"], 60)})
    table.set_index(pd.Index(TIMES[time], name="t")).to_parquet(tmp_path / "a", row_group_size=50)
    assert_whole(Dataset.read(tmp_path / "a", **NAMED, time="t", episode="run"), (0, 60))
    assert_whole(Dataset.read(tmp_path / "a", inputs=0, outputs=1))


def test_parquet_with_lists_and_a_missing_cell(tmp_path):
    state = [None if t == 30 else [y, -y] for t, y in enumerate(Y)]
    pq.write_table(pa.table({"drive": U, "state": state}), tmp_path / "a")
    with pytest.warns(SafeIOWarning, match="row 30"):
        data = Dataset.read(tmp_path / "a", inputs="drive", outputs="state")
    assert data.y.shape == (119, 2)
    assert starts_of(data).tolist() == [0, 30]


def test_hdf5_as_groups_tables_runs_and_flags(tmp_path):
    with h5py.File(tmp_path / "groups", "w") as file:
        file.update({"rig/drive": U, "rig/speed": Y, "t": np.array(TIMES["texts"], "S")})
    with h5py.File(tmp_path / "table", "w", userblock_size=512) as file:
        file["log"] = np.rec.fromarrays([U, Y], names="drive,speed")
    with h5py.File(tmp_path / "runs", "w") as file:
        for run, (u, y) in enumerate(zip(np.split(U, 12), np.split(Y, 12), strict=True)):
            file.update({f"run{run}/drive": u, f"run{run}/speed": y})
    with h5py.File(tmp_path / "flags", "w") as file:
        file.update(drive=U, speed=Y, timeouts=np.arange(120) % 40 == 39)
    assert_whole(Dataset.read(tmp_path / "groups", inputs="/rig/drive", outputs="speed", time="t"))
    assert_whole(Dataset.read(tmp_path / "table", **NAMED))
    assert_whole(Dataset.read(tmp_path / "runs", **NAMED), range(0, 120, 10))
    assert_whole(Dataset.read(tmp_path / "flags", **NAMED), (0, 40, 80))


@pytest.mark.parametrize("form", ["hdf5", "arrow", "parquet"])
def test_a_minari_dataset_keeps_its_episodes_and_their_last_readings(tmp_path, form):
    (folder := tmp_path / "data").mkdir()
    (folder / "metadata.json").write_text("{}")
    for index, (u, y) in enumerate(zip(np.split(U, 12), np.split(Y, 12), strict=True)):
        y = np.append(y, 100 + index)
        if form == "hdf5":
            with h5py.File(folder / "main_data.hdf5", "a") as file:
                episode = file.create_group(f"episode_{index}")
                episode.update({"actions": u[:, None], "observations/y": y, "rewards": u})
            continue
        (part := folder / str(index) / f"part-0.{form}").parent.mkdir()
        u = np.append(u, 0)
        table = pa.table(
            {"actions": u[:, None].tolist(), "observations": [{"y": x} for x in y], "rewards": u}
        )
        with (pa.ipc.new_file if form == "arrow" else pq.ParquetWriter)(part, table.schema) as file:
            file.write_table(table)
    for path in (tmp_path, folder):
        data = Dataset.read(path, inputs="actions", outputs="observations")
        assert_whole(data, range(0, 120, 10))
        assert finals_of(data).ravel().tolist() == list(range(100, 112))


@pytest.mark.parametrize("form", ["mat", "npz", "parquet", "hdf5"])
def test_nothing_unpacks_past_the_size_limit(tmp_path, monkeypatch, form):
    monkeypatch.setattr("safe_io_gym._data.logs.kinds.MAX_FILE_BYTES", 100_000)
    columns = {"drive": np.zeros(10_000), "speed": np.zeros(10_000)}
    path = tmp_path / f"a.{form}"
    if form == "mat":
        savemat(path, columns, do_compression=True)
    elif form == "npz":
        np.savez_compressed(path, **columns)
    elif form == "parquet":
        pq.write_table(pa.table(columns), path)
    else:
        with h5py.File(path, "w") as file:
            for name, values in columns.items():
                file.create_dataset(name, data=values, compression="gzip")
    assert path.stat().st_size < 20_000
    with pytest.raises(DataError, match="unpacks past the size limit"):
        Dataset.read(path, **NAMED)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps(U), "binary file.*pickle"),
        (bz2.compress(b"1,2"), "binary file.*bzip2"),
        (lzma.compress(b"1,2"), "binary file.*xz"),
        (b"SQLite format 3\0", "binary file.*SQLite"),
        (U.tobytes(), "binary file of an unknown kind"),
        (np.arange(500).tobytes(), "binary file of an unknown kind"),
        (b"PAR1 and no more", "damaged.*Parquet"),
        (b"\x89HDF\r\n and no more", "damaged.*HDF5"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_binary_file_is_named(tmp_path, content, name):
    (tmp_path / "log.csv").write_bytes(content)
    with pytest.raises(DataError, match=name):
        Dataset.read(tmp_path / "log.csv", **NAMED)


def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch):
    pq.write_table(pa.table({"drive": U, "speed": Y}), tmp_path / "a")
    monkeypatch.setattr("safe_io_gym._base.extras.find_spec", lambda _: None)
    with pytest.raises(ImportError, match=r"\[files\]"):
        Dataset.read(tmp_path / "a", **NAMED)
