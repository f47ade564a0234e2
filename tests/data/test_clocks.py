"""Elapsed times, and LabVIEW channels that have clocks of their own."""

import datetime as dt

import numpy as np
import pytest

from safe_io_gym import DataError, Dataset, SafeIOWarning

NAMED = {"inputs": "drive", "outputs": "speed"}


@pytest.mark.parametrize(
    "form",
    [
        "{d}d {h:02}:{m:02}:{s:02}.0",
        "{d} days {h:02}:{m:02}:{s:02}",
        "{d}.{h:02}:{m:02}:{s:02}",
        "{d}:{h:02}:{m:02}:{s:02}",
        "{d}-{h:02}:{m:02}:{s:02}",
        "{d}d {h}h {m}m {s}s",
        "P{d}DT{h}H{m}M{s}S",
        "{python}",
    ],
)
def test_a_day_count_runs_on_and_shows_a_gap_of_one_day(tmp_path, form):
    times = [*range(86_300, 86_500, 5), *range(172_900, 173_000, 5)]
    stamps = (
        form.format(
            d=t // 86400, h=t // 3600 % 24, m=t // 60 % 60, s=t % 60, python=dt.timedelta(0, t)
        )
        for t in times
    )
    rows = "".join(f"{stamp};{t % 7}.5;{t % 3}.5\n" for stamp, t in zip(stamps, times, strict=True))
    (tmp_path / "a.csv").write_text(f"time;drive;speed\n{rows}")
    with pytest.warns(SafeIOWarning, match=r"1 gap\(s\) in time found \(before row 42\)"):
        assert len(Dataset.read(tmp_path / "a.csv", **NAMED, time="time")) == 60


def labview(path, *segments):
    lines = ["LabVIEW Measurement\t", "Separator\tTab", "***End_of_Header***"]
    for names, periods, rows in segments:
        lines += ["", "Channels\t2", "X0\t0\t0\t0", f"Delta_X\t{periods}", "***End_of_Header***"]
        lines += [names.replace(" ", "\t"), *("\t".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines))
    return path


K = np.arange(50)  # at time t, the drive is t and the speed is 1000 + t


@pytest.mark.parametrize(
    "segment",
    [
        ("X_Value drive X_Value speed", "1\t\t5", np.c_[K, K, 5 * K, 1000 + 5 * K]),
        ("X_Value drive speed", "1\t5", np.c_[K, K, 1000 + 5 * K]),
        ("X_Value drive speed", "1\t5", [["", k, 1000 + 5 * k] for k in K]),
    ],
)
def test_channels_at_different_rates_are_paired_by_time(tmp_path, segment):
    file = labview(tmp_path / "a.lvm", segment)
    with pytest.raises(DataError, match=r"different rates.*period"):
        Dataset.read(file, **NAMED, time="X_Value")
    data = Dataset.read(file, **NAMED, time="X_Value", period=5)
    assert (data.y - data.u)[:10].ravel().tolist() == [1000] * 10


def test_channels_that_swap_places_are_followed_by_name(tmp_path):
    first = ("X_Value drive speed", "1\t1", np.c_[K, K, 1000 + K])
    second = ("X_Value speed drive", "1\t1", np.c_[50 + K, 1050 + K, 50 + K])
    data = Dataset.read(labview(tmp_path / "a.lvm", first, second), **NAMED, time=0)
    assert (data.y - data.u).ravel().tolist() == [1000] * 100
