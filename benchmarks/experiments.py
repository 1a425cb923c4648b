"""Experiments that are drawn at random: a setup, and then none, one or two faults."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

import blochtrack as bt
from tests.common.experiments import ramsey
from tests.common.faults import DT, noise, telegraph

Sizes = dict[str, float]


class Fault(NamedTuple):
    harmless: float
    gross: float
    codes: tuple[str, ...]  # that name its cause


# Amplitudes are in units of the signal, and times in samples. A high-pass has its corner and
# leakage its rate, in the setup's unit of time.
FAULTS = {
    "hum": Fault(0.05, 1.5, ("spectrum",)),
    "slow hum": Fault(0.05, 1.5, ("spectrum", "mixed_shots")),
    "1/f noise": Fault(0.05, 0.8, ("spectrum", "mixed_shots")),
    "high-pass": Fault(0.005, 0.15, ("spectrum",)),
    "leakage": Fault(0.003, 0.1, ("extra_level",)),
    "spread of the detuning": Fault(0.03, 0.5, ("mixed_shots",)),
    "switching rate": Fault(0.2, 10, ("mixed_shots",)),
    "wrong results": Fault(0.005, 0.1, ("outcomes",)),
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
_OF_ANY = "hum", "1/f noise", "drift", "clipping", "glitches"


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
    truth = {"t1": t1, "excited_population": hot, "tau_meas": sigma**2}
    spread = 1 + sizes.get("switching rate", 0)  # the rate up in one half, over that in the other
    halves = []
    for up in hot * np.array([2, 2 * spread]) / (1 + spread):
        total = up + 1 - hot
        halves.append(telegraph(rng, t1 / total, up / total, 1, 30_000)[0])
    u = _seen(rng, np.hstack(halves), sigma, sizes)
    phases = 2 * np.pi * np.arange(60_000) / np.exp(rng.uniform(*np.log([300, 20_000])))
    u += sizes.get("slow hum", 0) * np.sin(phases + rng.uniform(0, 2 * np.pi))[:, None]
    return Drawn(u, bt.Setup([bt.Detector("z")]), {"dt": 1}, truth)


def prepared_shots(rng: Generator, sizes: Sizes) -> Drawn:
    t1, sigma = rng.uniform([150, 1.5], [500, 2.5])
    label, t = np.arange(2000) % 2, np.arange(50)
    first = label ^ (rng.random(len(label)) < sizes.get("wrong labels", 0))
    z = 2 * np.clip((rng.exponential(t1, len(label)) * first)[:, None] - t, 0, 1) - 1
    z = z * -np.expm1(-(t + 0.5) / sizes.get("ring-up", 1e-3))
    keywords = {"dt": 1, "initial": np.outer(2 * label - 1, (0, 0, 1))}
    truth = {"t1": t1, "tau_meas": sigma**2}
    return Drawn(_seen(rng, z, sigma, sizes), bt.Setup([bt.Detector("z")]), keywords, truth)


def ramsey_sequence(rng: Generator, sizes: Sizes) -> Drawn:
    tau, eta, shift = rng.uniform([0.35, 0.3, 1], [0.7, 0.5, 2.5])
    arrays = ramsey(rng, 6000, tau, eta, shift)
    errors = sizes.get("wrong results", 0) * np.where(arrays["result"], 1, 0.25)
    keywords = {"dt": DT, "initial": (1, 0, 0), "free": ["eta", "rabi.z"]}
    keywords["outcomes"] = arrays["result"] ^ (rng.random(len(errors)) < errors)
    keywords["outcome_axis"] = arrays["basis"]
    guess = bt.Setup([bt.Detector("z")], (0, 0, 1.5))
    u = (arrays["uz"][:, :, None] - 300) / 40
    return Drawn(u, guess, keywords, {"tau_meas": tau, "eta": eta, "rabi.z": shift})


def _coupled(rng: Generator, u: np.ndarray, tau: float, sizes: Sizes) -> np.ndarray:
    """Put u behind a high-pass, which has seen only noise before each shot."""
    if not (corner := sizes.get("high-pass")):
        return u
    keep = np.exp(-2 * np.pi * corner * DT)
    held = rng.normal(0, np.sqrt(np.pi * corner * tau), (len(u), 1, u.shape[2]))
    return lfilter(np.array([1, -1]) * (1 + keep) / 2, [1, -keep], u - held, axis=1)


def driven(rng: Generator, sizes: Sizes) -> Drawn:
    rabi, tau, eta = rng.uniform([4, 0.25, 0.3], [7, 0.5, 0.48])
    cavity = bt.Cavity(2 / (sizes["cavity"] * DT)) if "cavity" in sizes else None
    kappa = 0 if cavity else sizes.get("pump phase", 0)
    detector, parts = bt.Detector("z", tau, eta, kappa, cavity=cavity), []
    steps = np.arange(-2, 3) / np.sqrt(2)
    factors = 1 + sizes.get("spread of the drive", 0) * steps
    detunings = sizes.get("detuning", 0) + sizes.get("spread of the detuning", 0) * steps
    leakage = bt.Leakage(sizes["leakage"], signal=1.3) if "leakage" in sizes else None
    for factor, detuning in zip(factors, rng.permutation(detunings), strict=True):
        drive = 0, rabi * factor, rabi * detuning
        setup = bt.Setup([detector], drive, leakage=None if cavity else leakage)
        options = {"shots": 200, "seed": _seed(rng), "initial": (0, 0, 1), "threads": 1}
        parts.append(bt.simulate(setup, 120 * DT, DT / 4, save_every=4, **options).record)
    u = _coupled(rng, rng.permutation(np.concatenate(parts)), tau, sizes)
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
    u = _coupled(rng, u, tau, sizes)
    return Drawn(u, guess, {"dt": DT, "initial": first}, {"tau_meas": tau, "eta": eta})


SETUPS = {
    jumps: ("third level", "unequal noise", "flipped readouts", "slow hum", "switching rate"),
    ramsey_sequence: ("wrong results",),
    prepared_shots: ("ring-up", "wrong labels", "third level"),
    driven: (
        *("detuning", "pump phase", "spread of the drive"),
        *("cavity", "wrong stated eta", "turns of a carrier"),
        *("high-pass", "leakage", "spread of the detuning"),
    ),
    two_detectors: ("tilt", "delay", "high-pass"),
}


def _digitised(rng: Generator, u: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Add the faults of the signal chain, and give raw counts."""
    count, spread = u[:, :, 0].size, u.real.std()
    t = np.arange(count).reshape(*u.shape[:2], 1)
    u = u + sizes.get("hum", 0) * np.sin(rng.uniform(0.05, 0.5) * t)
    memory = count / rng.uniform(10, 40)
    slow = lfilter([1], [1, 1 / memory - 1], rng.normal(size=count)).reshape(t.shape)
    u = u + sizes.get("drift", 0) * (slow - slow.mean()) / slow.std()
    frequencies = np.arange(count // 2 + 1.0)
    pink = np.fft.irfft(noise(rng, 1, frequencies) * (frequencies > 0) / frequencies.clip(1) ** 0.5)
    u = u + sizes.get("1/f noise", 0) * (pink / pink.std()).reshape(t.shape)
    u = u + sizes.get("glitches", 0) * spread * (rng.random(u.shape) < 3e-4)
    raw = 40 * u * np.exp(0.7j) if u.dtype.kind == "c" else 500 + 40 * u
    if share := sizes.get("clipping"):
        raw = raw + np.maximum(np.quantile(raw.real, share) - raw.real, 0)
        raw = raw.round(6)
    return raw


def draw(number: int) -> tuple[str, Sizes, Drawn]:
    """Give the setup's name, the size of each fault, and the experiment."""
    rng = np.random.default_rng(number)
    weights = np.array([len(own) + len(_OF_ANY) for own in SETUPS.values()])
    make, own = list(SETUPS.items())[rng.choice(len(SETUPS), p=weights / weights.sum())]
    names = rng.choice([*own, *_OF_ANY], rng.choice(3, p=[0.25, 0.5, 0.25]), replace=False)
    sizes = {str(n): float(np.exp(rng.uniform(*np.log(FAULTS[n][:2])))) for n in names}
    drawn = make(rng, sizes)
    drawn.values = _digitised(rng, drawn.values, sizes)
    return make.__name__, sizes, drawn
