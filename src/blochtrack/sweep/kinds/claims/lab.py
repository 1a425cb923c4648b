"""What the experiments share: their precision, their seeds, and some statistics."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulator import Simulation, simulate
from blochtrack.sweep.sampling.task import Task

Value = tuple[float, float]  # a number and its standard error


@dataclass
class Lab:
    """An experiment leaves here the numbers that `summary` turns into claims and tables."""

    name: str
    seed: int
    target_stderr: float
    results: dict[str, Any] = field(default_factory=dict)
    _draws: int = 0

    @property
    def shots(self) -> int:
        return max(round(0.008 / self.target_stderr**2), 4000)

    def next_seed(self) -> int:
        self._draws += 1
        key = f"{self.seed} {self.name} {self._draws}".encode()
        return int.from_bytes(key, "big") % (2**61 - 1)

    def simulate(self, setup: Setup, t_max: float, dt: float, **options: Any) -> Simulation:
        """By default, `shots` trajectories of which only the end is kept."""
        options = {"shots": self.shots, "save_every": 10**9} | options
        return simulate(setup, t_max, dt, seed=self.next_seed(), **options)

    def task(self, eta: float, looseness: float = 1.5) -> Task:
        target = looseness * self.target_stderr
        return Task(Setup.isotropic(eta), seed=self.next_seed(), target_stderr=target)


def mean(values: np.ndarray) -> Value:
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def difference(a: Value, b: Value) -> Value:
    """Of independent values."""
    return a[0] - b[0], math.hypot(a[1], b[1])


def ratio(a: Value, b: Value) -> Value:
    """Of independent values."""
    return a[0] / b[0], math.hypot(a[1], a[0] / b[0] * b[1]) / abs(b[0])


def decay_rate(remaining: Value, time: float) -> Value:
    if remaining[0] <= 0:
        return math.nan, math.nan
    return -math.log(remaining[0]) / time, remaining[1] / remaining[0] / time


def purities(states: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...x,...x->...", states, states))


def chi_squared(values: np.ndarray, edges: np.ndarray, probability: np.ndarray) -> Value:
    """Pearson's χ² per degree of freedom. Sparse bins are pooled with the fullest."""
    counts = np.histogram(values.clip(edges[0], edges[-1]), edges)[0]
    expected = len(values) * probability
    bins = np.where(expected < 20, np.argmax(expected), np.arange(len(counts)))
    used = np.unique(bins)
    counts, expected = np.bincount(bins, counts)[used], np.bincount(bins, expected)[used]
    freedom = len(used) - 1
    return float(np.sum((counts - expected) ** 2 / expected) / freedom), math.sqrt(2 / freedom)
