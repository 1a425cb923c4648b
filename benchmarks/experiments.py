"""Experiments that are drawn at random: a setup, and then none, one or two faults."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

import blochtrack as bt
from tests.common.faults import DT, noise, telegraph

Sizes = dict[str, float]


class Fault(NamedTuple):
    harmless: float
    gross: float
    codes: tuple[str, ...]  # that name its cause


# Amplitudes are in units of the signal, and times in samples.
FAULTS = {
    "hum": Fault(0.05, 0.8, ("spectrum",)),
    "drift": Fault(0.05, 0.6, ("spectrum", "mixed_shots")),
    "clipping": Fault(0.001, 0.1, ("clipping",)),
    "glitches": Fault(4, 40, ("outliers",)),
    "third level": Fault(0.002, 0.08, ("extra_level",)),
    "unequal noise": Fault(0.03, 1, ("unequal_noise",)),
    "flipped readouts": Fault(0.001, 0.08, ("mapping_error", "bandwidth")),
    "ring-up": Fault(0.3, 8, ("mean_record",)),
    "wrong labels": Fault(0.002, 0.06, ("contradicted",)),
    "detuning": Fault(0.03, 0.6, ("contradicted",)),
    "pump phase": Fault(0.1, 1, ("contradicted",)),
    "spread of the drive": Fault(0.01, 0.25, ("mixed_shots",)),
    "cavity": Fault(1.5, 8, ("mean_record",)),
    "wrong stated eta": Fault(0.03, 1, ("contradicted",)),
    "turns of a carrier": Fault(0.02, 20, ("carrier",)),
    "tilt": Fault(0.03, 0.5, ("contradicted",)),
    "delay": Fault(1, 12, ("delay",)),
}
_OF_ANY = "hum", "drift", "clipping", "glitches"


@dataclass
class Drawn:
    values: np.ndarray  # [shot, sample, detector]
    guess: bt.Setup
    keywords: dict[str, Any]
    truth: dict[str, float]  # by the end of a parameter's name


def _seed(rng: Generator) -> int:
    return int(rng.integers(2**31))


def _seen(rng: Generator, z: np.ndarray, sigma: float, sizes: Sizes) -> np.ndarray:
    """Add noise to the levels z[shot, sample], with the faults that only jumps can have."""
    z = z * np.where(rng.random(z.shape) < sizes.get("flipped readouts", 0), -1, 1)
    spread = sigma * (1 + sizes.get("unequal noise", 0)) ** (z.real / 2)
    if share := sizes.get("third level"):
        stay, place = rng.uniform(10, 100), rng.uniform(-1, 1.5) + 1j * rng.uniform(1.2, 2.5)
        leaked = telegraph(rng, stay, share, 1, z.size)[0].reshape(z.shape) > 0
        z = np.where(leaked, place, z)
    return (z + spread * noise(rng, 1, z))[:, :, None]


def jumps(rng: Generator, sizes: Sizes) -> Drawn:
    t1, hot, sigma = rng.uniform([100, 0.15, 0.5], [300, 0.35, 1.8])
    z = telegraph(rng, t1, hot, 1, 60_000)[0]
    truth = {"t1": t1, "excited_population": hot, "tau_meas": sigma**2}
    return Drawn(_seen(rng, z, sigma, sizes), bt.Setup([bt.Detector("z")]), {"dt": 1}, truth)


def prepared_shots(rng: Generator, sizes: Sizes) -> Drawn:
    t1, sigma = rng.uniform([150, 1.5], [500, 2.5])
    label, t = np.arange(2000) % 2, np.arange(50)
    first = label ^ (rng.random(len(label)) < sizes.get("wrong labels", 0))
    z = 2 * np.clip((rng.exponential(t1, len(label)) * first)[:, None] - t, 0, 1) - 1
    z = z * -np.expm1(-(t + 0.5) / sizes.get("ring-up", 1e-3))
    keywords = {"dt": 1, "initial": np.outer(2 * label - 1, (0, 0, 1))}
    truth = {"t1": t1, "tau_meas": sigma**2}
    return Drawn(_seen(rng, z, sigma, sizes), bt.Setup([bt.Detector("z")]), keywords, truth)


def driven(rng: Generator, sizes: Sizes) -> Drawn:
    rabi, tau, eta = rng.uniform([4, 0.25, 0.3], [7, 0.5, 0.48])
    cavity = bt.Cavity(2 / (sizes["cavity"] * DT)) if "cavity" in sizes else None
    kappa = 0 if cavity else sizes.get("pump phase", 0)
    detector, parts = bt.Detector("z", tau, eta, kappa, cavity=cavity), []
    for factor in 1 + sizes.get("spread of the drive", 0) * np.arange(-2, 3) / np.sqrt(2):
        setup = bt.Setup([detector], (0, rabi * factor, rabi * sizes.get("detuning", 0)))
        options = {"shots": 200, "seed": _seed(rng), "initial": (0, 0, 1), "threads": 1}
        parts.append(bt.simulate(setup, 120 * DT, DT / 4, save_every=4, **options).record)
    u = rng.permutation(np.concatenate(parts))
    u = u + 1j * rng.normal(0, np.sqrt(tau / DT), u.shape)
    if turns := sizes.get("turns of a carrier"):
        u = (u + 3j) * np.exp(2j * np.pi * turns * np.arange(120)[:, None] / 120)
    stated = eta * (1 + sizes["wrong stated eta"]) if "wrong stated eta" in sizes else 1
    guess = bt.Setup([bt.Detector("z", eta=stated)], (0, 5, 0))
    keywords = {"dt": DT, "initial": (0, 0, 1), "free": ["rabi.y"]}
    return Drawn(u, guess, keywords, {"rabi.y": rabi, "tau_meas": tau, "eta": eta})


def two_detectors(rng: Generator, sizes: Sizes) -> Drawn:
    (tau, eta), tilt = rng.uniform([0.25, 0.4], [0.45, 0.6]), sizes.get("tilt", 0)
    axes, first = ("z", (np.cos(tilt), 0, np.sin(tilt))), (0.6, 0, 0.8)
    setup = bt.Setup([bt.Detector(axis, tau, eta) for axis in axes])
    options = {"shots": 700, "seed": _seed(rng), "initial": first, "threads": 1}
    u = bt.simulate(setup, 120 * DT, DT / 4, save_every=4, **options).record
    if late := round(sizes.get("delay", 0)):
        u[:, :, 1] = np.hstack([rng.normal(0, np.sqrt(tau / DT), (700, late)), u[:, :-late, 1]])
    guess = bt.Setup([bt.Detector("z"), bt.Detector("x")])
    return Drawn(u, guess, {"dt": DT, "initial": first}, {"tau_meas": tau, "eta": eta})


SETUPS = {
    jumps: ("third level", "unequal noise", "flipped readouts"),
    prepared_shots: ("ring-up", "wrong labels", "third level"),
    driven: (
        *("detuning", "pump phase", "spread of the drive"),
        *("cavity", "wrong stated eta", "turns of a carrier"),
    ),
    two_detectors: ("tilt", "delay"),
}


def _digitised(rng: Generator, u: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Add the faults of the signal chain, and give raw counts."""
    count, spread = u[:, :, 0].size, u.real.std()
    t = np.arange(count).reshape(*u.shape[:2], 1)
    u = u + sizes.get("hum", 0) * np.sin(rng.uniform(0.05, 0.5) * t)
    memory = count / rng.uniform(10, 40)
    slow = lfilter([1], [1, 1 / memory - 1], rng.normal(size=count)).reshape(t.shape)
    u = u + sizes.get("drift", 0) * (slow - slow.mean()) / slow.std()
    u = u + sizes.get("glitches", 0) * spread * (rng.random(u.shape) < 3e-4)
    raw = 40 * u * np.exp(0.7j) if u.dtype.kind == "c" else 500 + 40 * u
    if share := sizes.get("clipping"):
        raw = raw + np.maximum(np.quantile(raw.real, share) - raw.real, 0)
        raw = raw.round(6)
    return raw


def draw(number: int) -> tuple[str, Sizes, Drawn]:
    """Give the setup's name, the size of each fault, and the experiment."""
    rng = np.random.default_rng(number)
    make, own = list(SETUPS.items())[rng.integers(len(SETUPS))]
    names = rng.choice([*own, *_OF_ANY], rng.choice(3, p=[0.25, 0.5, 0.25]), replace=False)
    sizes = {str(n): float(np.exp(rng.uniform(*np.log(FAULTS[n][:2])))) for n in names}
    drawn = make(rng, sizes)
    drawn.values = _digitised(rng, drawn.values, sizes)
    return make.__name__, sizes, drawn
