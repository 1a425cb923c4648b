"""No result depends on the threads, and they are safe to use."""

import multiprocessing
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.support import parallel
from tests.common.helpers import EVERYTHING
from tests.common.raw_records import CASES, fitted, raw_record


def results(threads):
    run = bt.simulate(EVERYTHING, 1, 0.01, shots=700, seed=1, threads=threads)
    out = bt.track(EVERYTHING, run.record, 0.01, smooth=True, innovations=True, threads=threads)
    return [run.states, run.record, out.states, out.past, out.innovations, out.log_likelihood]


def assert_same(first, others):
    for other in others:
        for ours, theirs in zip(first, other, strict=True):
            np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_one_two_and_five_threads_agree_bit_for_bit(monkeypatch):
    monkeypatch.setattr(parallel, "allowed_cores", lambda: 8)
    raw = raw_record(CASES["driven"], 1, 6000)
    fits = {n: fitted(CASES["driven"], raw, n) for n in (1, 2, 5)}
    first, *others = ([*results(n), fit.table["value"], fit.covariance] for n, fit in fits.items())
    assert_same(first, others)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_calls_from_threads_and_forked_workers():
    first = results(2)
    with ThreadPoolExecutor(3) as threads, multiprocessing.get_context("fork").Pool(2) as workers:
        assert_same(first, [*threads.map(results, [2] * 3), *workers.map(results, [2] * 2)])


@pytest.mark.parametrize("variable", ["SLURM_CPUS_PER_TASK", parallel.RESERVED])
def test_a_reservation_caps_the_threads(monkeypatch, variable):
    monkeypatch.setenv(variable, "1")
    assert parallel.count_threads(None) == parallel.count_threads(5) == 1


def test_ctrl_c_ends_a_call_that_would_take_hours():
    script = (
        "import signal, blochtrack as bt; signal.signal(2, signal.default_int_handler); s = "
        "bt.Setup.isotropic(); bt.simulate(s, 1, 1); print(flush=True);bt.simulate(s, 1e8, 0.01, "
        "shots=256, save_every=10**10)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
