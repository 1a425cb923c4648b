"""Calibrations of a readout, and the errors of its rules on fresh shots."""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy.signal import lfilter

import blochtrack as bt

_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"


def noise(rng: Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def three_clouds(rng: Generator, shots: int, samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Draw [shot, sample] of three states whose signal rings up, and their labels."""
    state, shape = np.arange(shots) % 3, -np.expm1(-3 * np.arange(1, samples + 1) / samples)
    centres = np.array([2, 2.2j, -1.5 - 0.5j])[state, None] * shape / np.linalg.norm(shape)
    return 5 + centres + noise(rng, shots, samples), state


def blips(rng: Generator, up: np.ndarray, samples: int = 100) -> np.ndarray:
    """Draw the current of a sensor, where a spin that is up tunnels out and then in again."""
    t, leaves = np.arange(samples), rng.exponential(20, (len(up), 1))
    is_out = (t >= leaves) & (t < leaves + rng.exponential(15, (len(up), 1)))
    return up[:, None] * is_out + 0.25 * rng.normal(size=is_out.shape)


def states_by_weights(best: bt.Readout, values: np.ndarray) -> np.ndarray:
    """Apply the rule for three states, as the manual gives it."""

    def is_above(pair: str, suffix: str) -> np.ndarray:
        i, q = (best.weights[part + suffix].to_numpy() for part in "iq")
        return values.real @ i + values.imag @ q > best.thresholds[pair]

    first = is_above("ge", "")
    return np.where(np.where(first, is_above("ef", "_ef"), is_above("gf", "_gf")), 2, first)


def by_rule(message: str, values: np.ndarray) -> np.ndarray:
    """Mark the excited shots by the rule that the finding `nonlinear` words, for a dt of 1."""
    rule = message.partition("By its rule")[2].removesuffix(".")
    if "mean of" in rule:
        angle, width, end, threshold = map(float, re.findall(_NUMBER, rule))
        along = (values[:, : round(end)] * np.exp(-1j * angle)).real
        means = sliding_window_view(along, round(width), axis=1).mean(axis=2)
        return means.max(axis=1) > threshold if "above" in rule else means.min(axis=1) >= threshold
    terms, _, names = rule.partition(" > 0")
    sums, point = values.sum(axis=1), {}
    for name, part, shift, scale in re.findall(
        rf"(\w) = \((\w) ({_NUMBER})\) / ({_NUMBER})", names
    ):
        point[name] = ((sums.real if part == "I" else sums.imag) + float(shift)) / float(scale)
    products = re.findall(rf"({_NUMBER})((?: [xy])*)", terms)
    return sum(float(a) * np.prod([point[x] for x in xs.split()], axis=0) for a, xs in products) > 0


def traces(shots: int, seed: int, samples: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """I + iQ with a ring-up, decay and coloured noise, and the labels."""
    rng, t = np.random.default_rng(seed), (np.arange(samples) + 0.5) / samples
    state = np.arange(shots) % 2
    z = np.where(t < rng.exponential(5, (shots, 1)) * state[:, None], 1, -1)
    noise = rng.normal(0, 0.33 * samples**0.5, (shots, samples + 20, 2)) @ [1, 1j]
    noise = lfilter([0.4], [1, -0.6], noise)[:, 20:]
    return 900 + 40 * np.exp(0.7j) * (-np.expm1(-t / 0.2) * (z + 2j) + noise), state


def error_on(best: bt.Readout, values: np.ndarray, state: np.ndarray) -> float:
    sums = values.real @ best.weights["i"].to_numpy() + values.imag @ best.weights["q"].to_numpy()
    return float(np.mean((sums > best.threshold) != state))
