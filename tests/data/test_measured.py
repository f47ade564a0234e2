"""Logs of a real Temperature Control Lab board, which are kept outside the project."""

import numpy as np
import pytest

from safe_io_gym import DataError, Dataset, SafeIOWarning, Shield

HEATER = {"u_limits": (0, 100), "y_limits": (-np.inf, 70)}


@pytest.mark.filterwarnings("ignore:expect uncertified steps:safe_io_gym.SafeIOWarning")
def test_a_jittery_log_with_a_messy_header(real_logs):
    data = Dataset.read(real_logs / "tclab_mimo_3s.txt", inputs=[1, 2], outputs=[3, 4], time=0)
    assert repr(data).startswith("Dataset(201 rows, 1 trajectories")
    rms = Shield.fit(data, **HEATER)._evidence.rms
    assert ((rms > 0.05) & (rms < 0.2)).all()


def test_a_headerless_log_is_split_at_its_gap(real_logs):
    with pytest.warns(SafeIOWarning, match="1 gap"):
        data = Dataset.read(
            real_logs / "tclab_mimo_noheader.csv", inputs=[1, 2], outputs=[3, 4], time=0
        )
    assert repr(data).startswith("Dataset(599 rows, 2 trajectories")


def test_a_sine_gives_a_shield_and_its_idle_heater_is_refused(real_logs):
    file = real_logs / "tclab_sine.csv"
    with pytest.warns(SafeIOWarning, match="log random inputs"):
        shield = Shield.fit(Dataset.read(file, inputs="Q1", outputs="T1"), **HEATER)
    assert shield.start(25.0).step(100.0, 25.0).certified
    with pytest.raises(DataError, match="Q2"):
        Shield.fit(Dataset.read(file, inputs=["Q1", "Q2"], outputs="T1"), **HEATER)


def test_a_single_step_is_read_and_refused(real_logs):
    data = Dataset.read(real_logs / "tclab_step.csv", inputs="Q1", outputs="T1")
    assert len(data) == 901
    with pytest.raises(DataError, match="'Q1' never changes"):
        Shield.fit(data, **HEATER)
