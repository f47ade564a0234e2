"""When a refit is due, if it has no period."""

import numpy as np

from safe_io_gym._collect.schedule import Schedule

SURPRISE = {"shield_reason_code": 2}


def refits(info_at, steps):
    schedule = Schedule(None)
    return [t for t in range(steps) if schedule.is_due([info_at(t)])]


def test_nothing_is_refitted_without_cause():
    assert not refits(lambda t: SURPRISE if t % 50 == 0 else {}, 5000)
    assert not refits(lambda t: {"shield_reason_code": 1}, 5000)
    assert not refits(lambda t: {"cost": 1.0}, 5000)  # the env's own, on certified steps


def test_one_violation_or_a_run_of_uncertified_steps_brings_one_refit():
    assert refits(lambda t: SURPRISE | {"cost": 1.0} if t == 700 else {}, 5000) == [1200]
    assert refits(lambda t: SURPRISE if 700 <= t < 710 else {}, 5000) == [1209]


def test_lasting_trouble_is_refitted_ever_less_often():
    assert np.diff(refits(lambda t: SURPRISE, 10_000)).tolist() == [1010, 2010, 4010]
