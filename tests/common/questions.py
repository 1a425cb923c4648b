"""Questions with exact answers, on which the coverage of the intervals is measured."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize_scalar

import blochtrack as bt
from blochtrack.sweep.answers.curve import Curve
from blochtrack.sweep.answers.intervals import Interval, crossing, peak

Shape = Callable[[np.ndarray], np.ndarray]


class Question(NamedTuple):
    shape: Shape
    low: float  # of the x that grids may have
    high: float
    loss: float | None = None  # from the first point, if a crossing is asked for


@cache
def _window(name: str, eta: float) -> CubicSpline:
    logs = np.linspace(np.log(0.003), np.log(60), 120)
    return CubicSpline(logs, bt.window_fidelity(name, np.exp(logs), eta))


def best_tau(rng: np.random.Generator) -> Question:
    spline = _window(rng.choice(["exponential", "rectangular", "two_pole"]), rng.choice([0.1, 1]))
    return Question(lambda tau: spline(np.log(tau)), 0.003, 60)


def best_gain(rng: np.random.Generator) -> Question:
    """`direct`, or a loop that rises slowly and then overshoots."""
    eta, cliff = rng.uniform(0.1, 1), rng.uniform(5, 50)
    if rng.random() < 0.5:
        return Question(lambda gain: 2 * gain / (1 / eta + gain**2), 0.02, 100)
    return Question(lambda gain: gain / (1 + gain) / (1 + (gain / cliff) ** 4), 0.1, 500)


def best_threshold(rng: np.random.Generator) -> Question:
    early, late = rng.uniform(0.1, 0.3), rng.uniform(0.02, 0.06)
    return Question(lambda x: 0.9 - early * (1 - x) ** 2 + late * np.log1p(-x), 0, 0.97)


def widest_delta_t(rng: np.random.Generator) -> Question:
    """The loss grows as the width, or under a drive as its square."""
    power, loss = rng.choice([1, 2]), rng.choice([0.01, 0.05])
    return Question(lambda width: 0.9 / (1 + (width / 4) ** power), 0.001, 100, loss)


def longest_latency(rng: np.random.Generator) -> Question:
    """It rises steeply, as the latency or as its root, and then levels off."""
    power, time, floor = rng.choice([0.5, 1]), rng.uniform(0.1, 1), rng.uniform(0, 0.6)
    loss = rng.choice([0.01, 0.05])
    return Question(lambda x: floor + (1 - floor) * np.exp(-((x / time) ** power)), 0, 5, loss)


KINDS = best_tau, best_gain, best_threshold, widest_delta_t, longest_latency


def _truth(question: Question, first: float) -> float:
    shape, low, high, loss = question
    if loss:
        return float(brentq(lambda x: shape(x) - shape(first) + loss, first, 1e4))
    grid = np.geomspace(max(low, 0.01), high, 400)
    top = int(np.argmax(shape(grid)).clip(1, 398))
    return float(minimize_scalar(lambda x: -shape(x), bounds=grid[[top - 1, top + 1]]).x)


def _curve(
    question: Question, x: np.ndarray, error: float, alike: float, rng: np.random.Generator
) -> Curve:
    """Each point has 32 groups of trajectories, and shares `alike` of its variance with all."""
    groups = alike**0.5 * rng.normal(size=32) + (1 - alike) ** 0.5 * rng.normal(size=(len(x), 32))
    y, shared = (
        question.shape(x) + error * groups.sum(axis=1) / 32**0.5,
        groups - groups.mean(1)[:, None],
    )
    shared *= error / np.linalg.norm(shared, axis=1, keepdims=True)
    return Curve(x, y, shared, np.full(len(x), error / 20))


def _answer(question: Question, curve: Curve) -> Interval:
    if question.loss:
        return crossing(curve, curve.at(0)._replace(mean=curve.y[0] - question.loss))
    return peak(curve, is_fraction=question.high < 1).interval


def _grid(question: Question, rng: np.random.Generator) -> np.ndarray:
    """From 2 to 40 points, even or random, in x or in its logarithm."""
    count, truth = round(2 * 20 ** rng.random()), _truth(question, question.low)
    start = max(truth / 10 ** rng.uniform(0.1, 2), question.low, 1e-4)
    stop = min(truth * 10 ** rng.uniform(0.1, 2.5), question.high)
    shares = np.linspace(0, 1, count)
    if rng.random() < 0.3:
        shares[1:-1] = np.sort(rng.random(count - 2))
    x = start * (stop / start) ** shares if rng.random() < 0.6 else start + (stop - start) * shares
    return np.append(0, x[1:]) if question.low == 0 else x


def _noise(rng: np.random.Generator) -> tuple[float, float]:
    return 10 ** rng.uniform(-4, -2.7), rng.choice([0, 0.9])


def quoted_fidelities(kind: Callable[..., Question], grids: int, seed: int = 0) -> float:
    """The share of the recommended points whose F is within two of the errors that are given."""
    rng, held = np.random.default_rng(seed), 0
    for _ in range(grids):
        x = _grid(question := kind(rng), rng)
        place, value, error = peak(_curve(question, x, *_noise(rng), rng), question.high < 1)
        error = np.linalg.norm([*value.shared, value.independent, error])
        held += abs(value.mean - question.shape(place.best)) <= 2 * error
    return held / grids


def coverage(kind: Callable[..., Question], grids: int, seed: int = 0) -> float:
    rng, held = np.random.default_rng(seed), 0
    for _ in range(grids):
        x = _grid(question := kind(rng), rng)
        found = _answer(question, _curve(question, x, *_noise(rng), rng))
        truth = _truth(question, x[0])
        held += not (truth < found.low or truth > found.high or np.isnan(found.best))
    return held / grids


def width(kind: Callable[..., Question], grids: int, seed: int = 0) -> float:
    """The largest, over fine grids, of the median width over 3.92 times the rms deviation."""
    rng, ratios = np.random.default_rng(seed), []
    for _ in range(grids):
        question, alike = kind(rng), rng.choice([0, 0.9])
        truth = _truth(question, question.low)
        if question.loss:
            x = np.append(question.low, np.linspace(0.2, 2.5, 24) * truth)
        else:
            x = np.geomspace(truth / 3, min(3 * truth, question.high), 25)
        found = np.array(
            [_answer(question, _curve(question, x, 5e-4, alike, rng))[:3] for _ in range(40)]
        )
        scatter = np.sqrt(np.mean((found[:, 0] - truth) ** 2))
        ratios.append(
            np.median(np.nan_to_num(found[:, 2] - found[:, 1], nan=np.inf)) / 3.92 / scatter
        )
    return float(max(ratios))
