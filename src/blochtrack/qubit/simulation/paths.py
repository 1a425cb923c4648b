"""A batch's paths of the noise: their start, and the numbers that `kernels.paths` steps them by."""

import math
from functools import lru_cache
from typing import Any, Self

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.model import Detector, Noise, Setup
from blochtrack.qubit.model.noise import DRIVES, NOISE_KINDS, RATES

TERM = np.dtype(
    [
        ("kind", np.int64),
        ("row", np.int64),  # of the parameter among the step's means
        ("name", np.int64),  # its place in `Setup.path_names`
        ("adds", np.int64),  # whether an earlier term has the same name
        ("size", np.float64),
        ("keep", np.float64),  # the new value from the old one
        ("change", np.float64),
        ("weight", np.float64),  # the step's mean from the values
        ("rest", np.float64),
    ]
)


def _step_numbers(term: Noise, dt: float) -> tuple[float, float, float, float]:
    """Give a term's keep, change, weight and rest."""
    if term.kind == "line":
        half = term.angular_frequency * dt / 2
        size = term.size * term.step_average(dt)
        return math.cos(2 * half), math.sin(2 * half), size * math.cos(half), -size * math.sin(half)
    span = term.rate * dt
    if term.share:
        weight = term.size * term.step_average(dt)
        switching_on = -math.expm1(-span / 2) * term.share
        return math.exp(-span / 2), switching_on, weight, term.mean - weight * term.share
    # Given both its ends, the mean of an Ornstein-Uhlenbeck process over the step is Gaussian.
    weight = term.step_average(dt) ** 2 / 2
    variance = 2 * (1 - 2 * weight) / span if span > 1e-3 else span / 6
    change = math.sqrt(-math.expm1(-2 * span))
    return math.exp(-span), change, term.size * weight, term.size * math.sqrt(variance)


@lru_cache(maxsize=64)
def _numbers(setup: Setup, dt: float) -> tuple[Any, ...]:
    """Give the fields of `kernels.paths.Paths` that all batches share."""
    rows = [*DRIVES, *RATES, "offset", *(f"detectors.{name}.offset" for name in setup.names)]
    terms = [
        (
            NOISE_KINDS.index(term.kind),
            rows.index(name),
            place,
            number > 0,
            term.size,
            *_step_numbers(term, dt),
        )
        for place, (name, listed) in enumerate(setup.noise.items())
        for number, term in enumerate(listed)
    ]
    shown = setup.leakage.signal if setup.leakage else 0.0
    leaked_signals = [
        (shown if isinstance(detector, Detector) else 0.0, math.sqrt(tau / dt))
        for detector, tau in zip(setup.detectors, setup.tau_meas, strict=True)
    ]
    return (
        np.array(terms, TERM),
        np.array(setup.leakage.transitions(dt / 2) if setup.leakage else (), float),
        np.array(leaked_signals, float).reshape(-1, 2),
        dt,
        any(name in DRIVES for name in setup.noise),
        any(name in RATES for name in setup.noise),
        any(name.endswith("offset") for name in setup.noise),
    )


def _structure(setup: Setup) -> tuple[object, ...]:
    return *((name, term.kind) for name, term in setup.terms), bool(setup.leakage)


class NoisePaths:
    """The present value of each term in each lane, and which qubits have leaked.

    Each term starts from its stationary distribution, and no qubit starts leaked. The paths have a
    random stream of their own, so they do not change the detectors' random numbers.
    """

    def __init__(self, setup: Setup, generator: np.ndarray) -> None:
        lanes = generator.shape[1]
        self.structure = _structure(setup)
        self.generator = generator
        self.leaked = kernels.zeros(lanes)
        self.values = kernels.zeros(len(setup.terms), 2, lanes)
        sources = len(setup.terms) + bool(setup.leakage)
        self.random = kernels.empty(2, sources, 2, lanes, dtype=np.float32)
        kernels.random.draw(generator, self.random, 1)
        for values, (_, term), (normal, uniform) in zip(
            self.values, setup.terms, self.random[0].astype(float), strict=False
        ):
            if term.kind == "line":
                values[:] = np.cos(math.pi * uniform), np.sin(math.pi * uniform)
            else:
                values[0] = np.abs(uniform) < term.share if term.share else normal

    def suits(self, setup: Setup) -> bool:
        """Whether these paths can go on in that setup, whose sizes and times may differ."""
        return _structure(setup) == self.structure

    def take_over(self, earlier: Self) -> None:
        """Go on from the values of other paths, with this random stream."""
        self.values[:] = earlier.values
        self.leaked[:] = earlier.leaked

    def for_kernel(self, setup: Setup, dt: float) -> Any:
        lanes = len(self.leaked)
        means = kernels.zeros(kernels.paths.OFFSET + 1 + len(setup.detectors), lanes)
        present = self.values, self.leaked, self.generator, self.random
        scratch = means, kernels.empty(2, 4, lanes)
        return kernels.paths.Paths._make((*_numbers(setup, dt), *present, *scratch))

    def present(self, setup: Setup) -> np.ndarray:
        """Give the noise now, as [name, lane] in the order of `Setup.path_names`."""
        names = setup.path_names
        noise = np.zeros((len(names), len(self.leaked)))
        for (name, term), values in zip(setup.terms, self.values, strict=True):
            noise[names.index(name)] += term.size * values[0]
        if setup.leakage:
            noise[-1] = self.leaked
        return noise

    def deviations(self, setup: Setup) -> np.ndarray:
        """Give control variates [2 × name, lane]: each name's noise and its square, less the means.

        They are in units of its spread. A line is left out, since it averages out by itself.
        """
        rows = []
        for name in setup.noise:
            terms = [
                (term, values[0])
                for (on, term), values in zip(setup.terms, self.values, strict=True)
                if on == name and term.size and term.kind != "line"
            ]
            if terms:
                noise = sum(term.size * values - term.mean for term, values in terms)
                standard = noise / math.sqrt(sum(term.variance for term, _ in terms))
                rows += [standard, standard**2 - 1]
        return np.reshape(rows, (len(rows), len(self.leaked)))
