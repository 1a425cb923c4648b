"""The noise as a hidden Markov chain with a finite number of levels, for the filter.

A telegraph is such a chain. A Gaussian term becomes Ehrenfest's chain: evenly spaced values with
binomial weights, which has its variance and its autocovariance exactly. A line gets evenly spaced
phases, which never change. The terms are independent, so their numbers of levels multiply.
"""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.model.noise import DRIVES, Noise
from blochtrack.qubit.model.setup import Setup
from blochtrack.support.errors import InputError

MAX_LEVELS = 256
_FEWEST = {"gaussian": 5, "line": 8, "telegraph": 2}
_MOST = {"gaussian": 17, "line": 32, "telegraph": 2}
_LONGEST_AVERAGING = 100  # dephasing times, over which a slower noise is taken to be learnt


def _levels_wanted(setup: Setup, name: str, term: Noise) -> float:
    """So many that neighbouring levels are about as far apart as the record can tell."""
    scales = rates(setup.without_noise())
    if not (scales.measurement and scales.dephasing):
        return 0
    # The Fisher information about the parameter in a unit of time, roughly.
    information = scales.measurement
    if not name.endswith("offset"):
        information /= 2 * scales.dephasing**2
    if term.kind == "line":
        return 4 * math.ceil(2.5 * term.size * math.sqrt(information / scales.dephasing))
    time = min(term.time or math.inf, _LONGEST_AVERAGING / scales.dephasing)
    # The prior variance over that of a Kalman filter for an Ornstein-Uhlenbeck process.
    narrowing = (1 + math.sqrt(1 + 2 * information * term.size**2 * time)) / 2
    return 1 + 2 * round(narrowing)


def count_levels(setup: Setup) -> list[int]:
    """Give each term's number of levels. It raises an InputError if they are too many."""
    counts = []
    fewest = []
    for name, term in setup.terms:
        stated = term.levels if term.size else 1
        wanted = np.clip(_levels_wanted(setup, name, term), _FEWEST[term.kind], _MOST[term.kind])
        counts.append(stated or int(wanted))
        fewest.append(stated or _FEWEST[term.kind])
    if math.prod(fewest) > MAX_LEVELS:
        factors = " × ".join(
            f"{count} for {name}" for (name, _), count in zip(setup.terms, fewest, strict=True)
        )
        raise InputError(
            f"the noise needs {math.prod(fewest)} hidden levels, {factors}, and the filter's "
            f"limit is {MAX_LEVELS}. Leave out the weakest terms, or give them `levels: 3`."
        )
    while math.prod(counts) > MAX_LEVELS:
        counts[int(np.argmax(np.divide(counts, fewest)))] -= 1
    return counts


def _binomial(count: int, probability: float) -> np.ndarray:
    return np.array(
        [
            math.comb(count, k) * probability**k * (1 - probability) ** (count - k)
            for k in range(count + 1)
        ]
    )


def _transition_matrix(term: Noise, count: int, step: float) -> np.ndarray:
    """Give P(new level | old level) as [new, old]. Level j has j of count - 1 telegraphs on."""
    forgotten = -math.expm1(-term.rate * step)
    share = term.share or 0.5
    columns = [
        np.convolve(
            _binomial(on, 1 - forgotten * (1 - share)), _binomial(count - 1 - on, forgotten * share)
        )
        for on in range(count)
    ]
    return np.array(columns).T


class Levels:
    """The joint chain of a setup's terms. The first term's level changes most slowly in its index.

    The offsets come first, so the levels with one offset lie together. There are `offset_classes`.
    """

    def __init__(self, setup: Setup, counts: list[int] | None = None) -> None:
        self.terms = setup.terms
        self.counts = count_levels(setup) if counts is None else counts
        self.count = math.prod(self.counts)
        self.indices = np.indices(self.counts).reshape(len(self.counts), self.count)
        self.offset_classes = 1
        self.prior = np.ones(self.count)
        for (name, term), count, index in zip(self.terms, self.counts, self.indices, strict=True):
            if name.endswith("offset"):
                self.offset_classes *= count
            if term.kind == "line":
                self.prior /= count
            else:
                self.prior *= _binomial(count - 1, term.share or 0.5)[index]

    def varies(self, *names: str) -> bool:
        """Whether a level's value of any of these names depends on the time."""
        return any(name in names and term.kind == "line" for name, term in self.terms)

    def values(self, name: str, times: np.ndarray, step: float = 0.0) -> np.ndarray:
        """Give that name's noise as [time, level], to be held for a step around each time.

        Without a line, one row serves all times.
        """
        total = np.zeros((1, self.count))
        for (on, term), count, index in zip(self.terms, self.counts, self.indices, strict=True):
            if on != name or not term.size:
                continue
            if term.kind == "line":
                phases = term.angular_frequency * times[:, None] + math.tau * index / count
                deviations = term.size * np.cos(phases)
            elif term.kind == "telegraph":
                deviations = term.size * index - term.mean
            else:
                deviations = term.size * (2 * index - count + 1) / math.sqrt(count - 1)
            total = total + term.mean + term.step_average(step) * deviations
        return total

    def transitions(self, step: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each term that changes, yield its transitions as new levels, old ones and weights."""
        stride = self.count
        for (_, term), count, index in zip(self.terms, self.counts, self.indices, strict=True):
            stride //= count
            if term.rate and count > 1:
                matrix = _transition_matrix(term, count, step)
                matrix[matrix < 1e-12] = 0  # leaps across many levels, which would only cost time
                rows = (matrix / matrix.sum(axis=0))[index]
                new, old = np.nonzero(rows)
                yield new, new + (old - index[new]) * stride, rows[new, old]

    def _on_term(self, number: int, matrix: np.ndarray) -> np.ndarray:
        """Turn a map of one term's levels into that of the joint chain."""
        before = np.eye(math.prod(self.counts[:number]))
        after = np.eye(math.prod(self.counts[number + 1 :]))
        return np.kron(before, np.kron(matrix, after))

    def rate_matrix(self) -> np.ndarray:
        """Give the chain's generator [new, old]."""
        total = np.zeros((self.count, self.count))
        for number, ((_, term), count) in enumerate(zip(self.terms, self.counts, strict=True)):
            share = term.share or 0.5
            on = np.arange(1, count)
            rates = np.diag(share * (count - on), -1) + np.diag((1 - share) * on, 1)
            total += self._on_term(number, term.rate * (rates - np.diag(rates.sum(axis=0))))
        return total

    def phase_advance(self) -> np.ndarray:
        """Give -ω d/dφ for the lines on the drive, by trigonometric interpolation."""
        total = np.zeros((self.count, self.count))
        for number, ((name, term), count) in enumerate(zip(self.terms, self.counts, strict=True)):
            if term.kind == "line" and name in DRIVES:
                harmonics = 1j * np.fft.fftfreq(count, 1 / count)
                derivative = np.fft.ifft(harmonics * np.fft.fft(np.eye(count))).real.T
                total -= self._on_term(number, term.angular_frequency * derivative)
        return total
