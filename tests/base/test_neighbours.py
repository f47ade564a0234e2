"""The solvers leave the process as they found it."""

import subprocess
import sys

import highspy
import pytest
from oracle import UNIT

from safe_io_gym import Shield

INTERRUPTED = """
import os, signal, threading, time
import numpy as np
from safe_io_gym._base.qp import Osqp

signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
A = rng.normal(size=(300, 30))

def solve(seconds):
    solver, end = Osqp(A, np.ones(30)), time.time() + seconds
    while time.time() < end:
        solver.project(10 * rng.normal(size=30), np.ones(300))

threads = [threading.Thread(target=solve, args=(0.3,)) for _ in range(2)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
caught = 0
for _ in range(10):
    try:
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        solve(2)
    except KeyboardInterrupt:
        caught += 1
print(caught)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill cannot send Ctrl-C there")
def test_osqp_loses_no_ctrl_c_even_after_two_threads_have_used_it():
    printed = subprocess.check_output([sys.executable, "-c", INTERRUPTED], text=True)
    assert printed.split()[-1] == "10"


def test_a_users_lps_may_have_any_number_of_threads(paper_log):
    for threads in (2, 3):
        assert Shield.fit(paper_log, **UNIT).method == "maximal"
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", threads)
        highs.addVar(0, 1)
        assert highs.run() == highspy.HighsStatus.kOk
