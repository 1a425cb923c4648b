"""Experiments that break the model by a chosen amount, with the qubit's true states."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import blochtrack as bt

DT, SUBSTEPS = 0.02, 8
SHORTEST = bt.Setup([bt.Detector("z")])
Generator = np.random.Generator


class Experiment(NamedTuple):
    raw: np.ndarray  # [shot, sample]
    states: np.ndarray  # [shot, sample, axis], after each sample
    guess: bt.Setup = SHORTEST
    options: dict[str, Any] = {"dt": 1}  # noqa: RUF012
    free: tuple[str, ...] = ()

    def fit(self, **more: Any) -> bt.Fit:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bt.FitWarning)
            return bt.fit(self.guess, self.raw, free=self.free, threads=1, **self.options | more)

    def harm(self, fit: bt.Fit) -> float:
        """The fidelity that the fitted filter claims, less the one that it reaches."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            r = bt.track(fit, self.raw, threads=1).states[:, 1:]
        rebin = fit.reading["rebin"]
        true = self.states[:, rebin - 1 :: rebin][:, : r.shape[1]]
        return float(
            np.mean((r * (r - true)).sum(axis=2) / np.linalg.norm(r, axis=2).clip(1e-9)) / 2
        )


def noise(rng: Generator, size: float, like: np.ndarray) -> np.ndarray:
    return size * (rng.normal(size=like.shape) + 1j * rng.normal(size=like.shape))


def telegraph(
    rng: Generator, t1: float, hot: float, shots: int, samples: int, first: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean z within each sample and the states after it, from exact times of the jumps."""
    means, states = np.empty((shots, samples)), np.zeros((shots, samples, 3))
    for shot in range(shots):
        z = np.where(rng.random() < (hot if first is None else first), 1, -1) * (-1) ** np.arange(
            int(samples / t1) + 40
        )
        stays = rng.exponential(t1 / np.where(z > 0, 1 - hot, hot + 1e-12))
        times, edges = np.append(0, stays.cumsum()), np.arange(samples + 1)
        means[shot] = np.diff(np.interp(edges, times, np.append(0, (z * stays).cumsum())))
        states[shot, :, 2] = z[np.searchsorted(times, edges[1:]) - 1]
    return means, states


def jumps(
    rng: Generator,
    sigma: float,
    samples: int = 60_000,
    spoil: Callable[..., np.ndarray] | None = None,
) -> Experiment:
    """One trace in I and Q. `spoil` takes the values and the mean z."""
    z, states = telegraph(rng, 200, 0.25, 1, samples)
    u = z + noise(rng, sigma, z)
    return Experiment(500 + 40 * np.exp(0.7j) * (spoil(u, z) if spoil else u), states)


def driven(
    rng: Generator, drives: Any = (5,), guess: bt.Setup | None = None, shots: int = 1000
) -> Experiment:
    """Rabi oscillations at η = 0.4. A second detector sees what is lost, so the states are pure."""
    detectors, runs = [bt.Detector("z", 0.5), bt.Detector("z", 1 / 3, name="lost")], []
    for drive in drives:
        options = {"shots": shots // len(drives), "seed": int(rng.integers(2**31)), "threads": 1}
        setup = bt.Setup(detectors, rabi=(0, drive, 0))
        runs.append(
            bt.simulate(setup, 4, DT / SUBSTEPS, initial=(0, 0, 1), save_every=SUBSTEPS, **options)
        )
    u = np.concatenate([run.record[:, :, 0] for run in runs])
    return Experiment(
        u + 1j * rng.normal(0, 5, u.shape),
        np.concatenate([run.states[:, 1:] for run in runs]),
        guess or bt.Setup([bt.Detector("z")], rabi=(0, 4.5, 0)),
        {"dt": DT, "initial": (0, 0, 1)},
        ("rabi.y",),
    )


def contradicted(rng: Generator, eta: float) -> Experiment:
    """The stated η, where the truth is 0.4"""
    return driven(rng, guess=bt.Setup([bt.Detector("z", eta=eta)], rabi=(0, 4.5, 0)))


def mean_record(rng: Generator, time: float) -> Experiment:
    """The samples that a readout takes to ring up"""
    z, states = telegraph(rng, 400, 0, 2000, 60, first=0.4)
    filling = -np.expm1(-(np.arange(60) + 0.5) / time)
    return Experiment(filling * (z + 3 - 2j) + noise(rng, 3, z), states)


def spectrum(rng: Generator, amplitude: float) -> Experiment:
    """The amplitude of hum, over the signal's"""
    return jumps(rng, 2, spoil=lambda u, _: u + amplitude * np.sin(0.05 * np.arange(u.size)))


def carrier(rng: Generator, turns: float) -> Experiment:
    """The turns of a carrier in one shot"""
    made = driven(rng)
    return made._replace(raw=(made.raw + 3j) * np.exp(2j * np.pi * turns * np.arange(200) / 200))


def mixed_shots(rng: Generator, spread: float) -> Experiment:
    """The relative spread of the drive over the shots"""
    return driven(rng, 5 * (1 + spread * np.arange(-2, 3) / np.sqrt(2)))


def extra_level(rng: Generator, share: float) -> Experiment:
    """The share of the time in a third level, where no estimate is right"""
    leaked = telegraph(rng, 30, share, 1, 60_000)[1][:, :, 2] > 0
    made = jumps(rng, 0.5, spoil=lambda u, z: np.where(leaked, u - z + 0.6 + 2j, u))
    made.states[leaked] = 0
    return made


def unequal_noise(rng: Generator, ratio: float) -> Experiment:
    """The noise at one level, over that at the other"""
    return jumps(rng, 1.5, spoil=lambda u, z: z + (u - z) * ratio ** ((1 + z) / 2))


def clipping(rng: Generator, share: float) -> Experiment:
    """The share of the values on a rail"""
    made = jumps(rng, 1.5)
    rail = np.quantile(made.raw.real, share)
    return made._replace(raw=np.maximum(made.raw.real, rail) + 1j * made.raw.imag)


def outliers(rng: Generator, size: float) -> Experiment:
    """The size of one sample in 1,000, over the noise"""
    return jumps(rng, 1, spoil=lambda u, _: u + size * (rng.random(u.shape) < 1e-3))


def outcomes(rng: Generator, error: float) -> Experiment:
    """The share of final results that are wrong"""
    z, states = telegraph(rng, 400, 0.1, 3000, 60, first=0.4)
    results = (states[:, -1, 2] > 0) ^ (rng.random(len(z)) < error)
    return Experiment(z + noise(rng, 2, z), states, options={"dt": 1, "outcomes": results})


def drift(rng: Generator, size: float) -> Experiment:
    """A slow drift of the offset, over the signal"""
    slow = lfilter([np.sqrt(2 / 3000)], [1, 1 / 3000 - 1], rng.normal(size=60_000))
    return jumps(rng, 2, spoil=lambda u, _: u + size * slow)


def mapping_error(rng: Generator, chance: float) -> Experiment:
    """The share of the samples that show the other level"""
    return jumps(rng, 0.4, spoil=lambda u, z: u - 2 * z * (rng.random(z.shape) < chance))


def delay(rng: Generator, samples: float) -> Experiment:
    """The samples by which the second of two detectors is late"""
    setup, first = bt.Setup([bt.Detector(axis, 0.3, 0.5) for axis in "zx"]), (0.6, 0, 0.8)
    options = {"shots": 600, "seed": int(rng.integers(2**31)), "initial": first, "threads": 1}
    run = bt.simulate(setup, 3, DT / SUBSTEPS, save_every=SUBSTEPS, **options)
    early = rng.normal(0, np.sqrt(0.3 / DT), (600, int(samples)))
    run.record[:, :, 1] = np.hstack([early, run.record[:, : -int(samples), 1]])
    guess = bt.Setup([bt.Detector(axis) for axis in "zx"])
    return Experiment(run.record, run.states[:, 1:], guess, {"dt": DT, "initial": first})


SIZES: dict[Callable[[Generator, float], Experiment], tuple[float, ...]] = {
    contradicted: (0.44, 0.46, 0.48, 0.55, 0.65, 0.9),
    mean_record: (0.3, 0.5, 1, 2, 8),
    spectrum: (0.05, 0.1, 0.2, 0.3, 0.6),
    carrier: (0.01, 0.03, 0.1, 0.5, 3, 30),
    mixed_shots: (0.03, 0.06, 0.1, 0.15, 0.3),
    extra_level: (0.001, 0.003, 0.01, 0.02, 0.05),
    unequal_noise: (1.05, 1.1, 1.2, 1.4, 2),
    clipping: (0.001, 0.003, 0.01, 0.03, 0.1),
    outliers: (3, 5, 7, 10, 30),
    outcomes: (0.01, 0.02, 0.04, 0.08, 0.2),
    drift: (0.05, 0.1, 0.2, 0.4, 0.6),
    mapping_error: (0.0001, 0.001, 0.01),
    delay: (1, 3, 10),
}
