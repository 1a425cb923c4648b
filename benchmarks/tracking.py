"""Tracking a large HDF5 record, and the filter against QuTiP's."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import qutip

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, one_core

SETUP, DT, SAMPLES = bt.Setup.isotropic(0.5), 0.01, 200
GAIN = 300


def _write(path: Path, shots: int, block: int = 15_000) -> None:
    with h5py.File(path, "w") as file:
        datasets = [file.create_dataset(name, (shots, SAMPLES), "i2") for name in SETUP.names]
        for first in range(0, shots, block):
            record = bt.simulate(SETUP, SAMPLES * DT, DT, shots=block, seed=first).record
            for k, dataset in enumerate(datasets):
                dataset[first : first + block] = np.rint(GAIN * record[:, :, k]).astype("i2")


def _command(folder: Path, shots: int) -> tuple[float, float]:
    """Seconds and peak gigabytes. Every sample is tracked, and each tenth state written."""
    _write(folder / "r.h5", shots)
    flags = f"track r.h5 --out s.parquet --eta 0.5 --dt {DT} --gain {GAIN} --save-every 10"
    script = (
        "import atexit, runpy; atexit.register(lambda: print(open('/proc/self/status').read()));"
        "runpy.run_module('blochtrack', run_name='__main__')"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", script, *flags.split()],
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
    )
    elapsed = time.perf_counter() - start
    assert "nothing unusual" in done.stdout, done.stderr
    peak = int(done.stdout.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    print(f"  {shots:9} shots: {elapsed:5.1f} s, {peak:.2f} GB", flush=True)
    return elapsed, peak


def _against_qutip() -> float:
    fine, pauli = 0.001, [m().to("dense") for m in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)]
    run = bt.simulate(SETUP, 1000 * fine, fine, shots=4096, seed=1)

    def theirs(method: str) -> np.ndarray:
        options = {"dt": fine, "method": method}
        channels = {"c_ops": [m / 2 for m in pauli], "options": options}
        solver = qutip.SMESolver(0 * pauli[0], [m / 2 for m in pauli], False, **channels)
        start, signal = qutip.qeye(2).to("dense") / 2, run.record[0].T.copy()
        result = solver.run_from_experiment(start, run.times, signal, e_ops=pauli, measurement=True)
        return np.real(result.expect).T

    for method in "euler", "platen":
        assert np.abs(theirs(method) - run.states[0]).max() < 0.1, "the two filters disagree"
    times = best_seconds(
        8,
        ours=lambda: bt.track(SETUP, run.record, fine),
        euler=lambda: theirs("euler"),
        platen=lambda: theirs("platen"),
    )
    ours, best = times["ours"] / len(run.record), min(times["euler"], times["platen"])
    print(f"  per sample: track {ours * 1e6:.1f} ns, run_from_experiment {best * 1e6:.0f} ns")
    return best / ours


def run() -> list[Ratio]:
    with one_core(), tempfile.TemporaryDirectory() as folder:
        speed = _against_qutip()
        (small, _), (large, peak) = (_command(Path(folder), n) for n in (375_000, 1_500_000))
    return [
        Ratio("QuTiP's run_from_experiment / track, per sample", speed, at_least=300),
        Ratio("peak memory for 1.5 million shots of 200 samples / 1 GB", peak, at_most=1),
        Ratio("time per shot, 1.5 million / 375,000 shots", large / small / 4, at_most=1.2),
    ]
