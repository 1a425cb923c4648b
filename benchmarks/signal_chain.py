"""A cavity's step against dynamiqs's, the cost of its fit, and whether the chain's errors cover."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, command, one_core
from blochtrack.qubit.model.joint import coupling_of

DT, RECORDS = 0.02, 50
TAU, ETA, RABI, LINEWIDTH, CHI = 0.5, 0.4, 4.9, 10, 1.5
CAVITY = bt.Setup([bt.Detector("z", TAU, ETA, cavity=bt.Cavity(LINEWIDTH, CHI))], (0, RABI, 0))
GUESS = "{detectors: [{axis: z%s}], rabi: [0, 4.5, 0], initial: [0, 0, 1]}"
IN_A_CAVITY = GUESS % ", cavity: {linewidth: 14, chi: 1.5}"
FREE = "rabi.y,eta,detectors.uz.cavity.linewidth"
DRIVEN = {"detectors.uz.tau_meas": TAU, "rabi.y": RABI, "eta": ETA, "gain.uz": 40, "offset.uz": 500}


def counts(setup: bt.Setup, shots: int, seed: int) -> np.ndarray:
    options = {"shots": shots, "seed": seed, "initial": (0, 0, 1), "threads": 1}
    return 500 + 40 * bt.simulate(setup, 200 * DT, DT / 4, save_every=4, **options).record


def cavity(seed: int) -> tuple[bt.Fit, dict[str, float]]:
    fit = bt.fit(IN_A_CAVITY, counts(CAVITY, 500, seed), DT, free=FREE, threads=1)
    return fit, DRIVEN | {"detectors.uz.cavity.linewidth": LINEWIDTH}


def ring_up(seed: int) -> tuple[bt.Fit, dict[str, float]]:
    rng, t = np.random.default_rng(seed), np.arange(60) + 0.5
    z = np.where(t < rng.exponential(150, (2000, 1)) * rng.integers(2, size=(2000, 1)), 1, -1)
    u = -np.expm1(-t / 8) * (z + 3 - 2j) + 3 * rng.normal(size=(*z.shape, 2)) @ [1, 1j]
    values = 40 * np.exp(0.7j) * u
    fit = bt.fit("{detectors: [{axis: z}]}", values, 1, free="t1,envelope", threads=1)
    truth = {"detectors.uz.tau_meas": 9, "t1": 150, "gain.uz": 40, "iq_angle.uz": 0.7}
    return fit, truth | {"offset.uz": 120}


def sweep(seed: int) -> tuple[bt.Fit, dict[str, float]]:
    sizes, detectors = np.linspace(0.6, 1.4, 5), CAVITY.without_cavity().detectors
    setups = [bt.Setup(detectors, (0, RABI * size, 0)) for size in sizes]
    values = np.concatenate([counts(s, 200, 5 * seed + n) for n, s in enumerate(setups)])
    factors = {"rabi.y": np.repeat(sizes, 200)}
    return bt.fit(GUESS % "", values, DT, free="rabi.y,eta", scale_by=factors, threads=1), DRIVEN


def deviations(make: Callable[[int], Any], seed: int) -> dict[str, float]:
    """In stated errors."""
    with warnings.catch_warnings(action="ignore", category=bt.FitWarning):
        fit, truth = make(seed)
    table = fit.table.set_index("parameter").loc[list(truth)]
    return dict((table["value"] - pd.Series(truth)) / table["stderr"]) | {"ok": not fit.findings}


def coverage() -> Iterator[Ratio]:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for make in sweep, ring_up, cavity:
            found = pd.DataFrame(pool.map(partial(deviations, make), range(RECORDS)))
            yield Ratio(f"{make.__name__}: share that is ok", found.pop("ok").mean())
            rms = (found**2).mean(skipna=False) ** 0.5
            print(f"  {make.__name__}: {rms.round(2).to_dict()}", flush=True)
            for word, value in ("least", rms.min()), ("most", rms.max()):
                yield Ratio(f"{make.__name__}: rms of deviation / error, {word}", value, 0.75, 1.3)


def _dynamiqs(method: str, shots: int, steps: int) -> None:
    """The same filled cavity in the same frame."""
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    _, _, g, levels = coupling_of(CAVITY)
    b, z, y = (
        dq.tensor(*pair).asdense()
        for pair in (
            (dq.eye(2), dq.destroy(levels)),
            (dq.sigmaz(), dq.eye(levels)),
            (dq.sigmay(), dq.eye(levels)),
        )
    )
    dq.dsmesolve(
        RABI / 2 * y + z @ (g * (b + b.dag()) + CHI * b.dag() @ b),
        [1j * LINEWIDTH**0.5 * b],
        [ETA],
        dq.tensor(dq.fock_dm(2, 0), dq.fock_dm(levels, 0)),
        (0, steps * DT / 10),
        jax.random.split(jax.random.key(0), shots),
        method=getattr(dq.method, method)(dt=DT / 10),
    ).states.to_jax().block_until_ready()


def speed() -> Iterator[Ratio]:
    steps, options = 500, {"seed": 1, "save_every": 500, "threads": 1}
    runs = {"blochtrack 256": partial(bt.simulate, CAVITY, steps * DT, DT, shots=256, **options)}
    for method in "EulerMaruyama", "Rouchon1":
        runs |= {f"{method} {n}": partial(_dynamiqs, method, n, steps) for n in (16, 64, 256)}
    with one_core(), tempfile.TemporaryDirectory() as folder:
        each = {k: t / steps / int(k.split()[1]) for k, t in best_seconds(3, **runs).items()}
        np.savez(Path(folder, "run.npz"), uz=counts(CAVITY, 2000, 1)[:, :, 0], dt=DT)
        flags = "--setup", IN_A_CAVITY, "--free", FREE, "--out", "fitted.yaml", "--threads", "1"
        seconds, peak, _ = command(Path(folder), "fit", "run.npz", *flags)
    print("  ns per step:", {name: round(time * 1e9) for name, time in each.items()})
    ours = each.pop("blochtrack 256")
    yield Ratio("dynamiqs's fastest step with a cavity / ours", min(each.values()) / ours, 10)
    yield Ratio("minutes to fit a cavity to 2,000 shots of 200 samples", seconds / 60, at_most=1.2)
    yield Ratio("its memory in GB", peak, at_most=1)


def run() -> list[Ratio]:
    return [*speed(), *coverage()]
