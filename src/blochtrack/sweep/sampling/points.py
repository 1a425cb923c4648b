"""How one window, or one algorithm at one bin width, is measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self, cast

import numpy as np

from blochtrack.qubit.config.setups import describe
from blochtrack.qubit.estimators import PAPER_WINDOWS, Estimator, build, build_window
from blochtrack.qubit.estimators.shaped import Shaped, traits_of
from blochtrack.qubit.estimators.user import UserEstimator
from blochtrack.qubit.kernels import LANES
from blochtrack.qubit.model import Setup, is_isotropic
from blochtrack.qubit.model.maps import ensemble_generator, propagator, rates
from blochtrack.qubit.theory.exact.fidelity import linear_fidelity
from blochtrack.qubit.theory.exact.weights import of_algorithm, of_stairs, of_window
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction
from blochtrack.sweep.config.beliefs import Belief
from blochtrack.sweep.jobs.job import MethodField, Part, from_rows
from blochtrack.sweep.sampling import fidelity, probing, steps
from blochtrack.sweep.sampling.fidelity import BLOCK, Grid, Scoring
from blochtrack.sweep.sampling.task import Task

_MOST_HALVINGS = 5  # of the step, for a user's window
_MOST_BYTES = 3e8  # in the memories of the estimators that run side by side


@dataclass(frozen=True)
class WindowPoint:
    window: MethodField
    tau: float
    latency: float = 0.0
    response_time: float = 0.0

    def with_traits(self, task: Task) -> Self:
        """Copy it with what a user's function turns out to need."""
        if isinstance(self.window, str):
            return self
        window = replace(self.window, traits=traits_of(self.window))
        for halvings in range(1 if task.dt else _MOST_HALVINGS + 1):
            point = replace(self, window=window.with_traits(halvings=halvings))
            bias = point._bias_of_stairs(task)
            if bias <= steps.allowed_bias(task):
                break
        return replace(self, window=window.with_traits(halvings=halvings, bias=bias))

    def _bias_of_stairs(self, task: Task) -> float:
        """Compare the exact F of the window with that of the stairs which the study puts for it.

        A cavity and noise have no exact F, so they are left out. If there is still none, this is 0.
        """
        estimator = cast(Shaped, self.scoring(task)[1].estimator)
        edges, weights = estimator.stairs
        stairs = of_stairs(task.setup, edges / estimator.samples, weights, self.tau)
        window = of_window(task.setup, self.window, self.tau)
        setup = task.setup.without_cavity().without_noise()
        simulated, exact = (
            linear_fidelity(setup, task.initial, linear, 0.0, self.response_time)
            for linear in (stairs, window)
        )
        return float(np.nan_to_num(abs(simulated - exact)))

    def exact(self, task: Task) -> float:
        weights = of_window(task.setup, self.window, self.tau)
        return linear_fidelity(task.setup, task.initial, weights, self.latency, self.response_time)

    def _scale(self) -> float:
        if isinstance(self.window, UserFunction):
            return self.window.traits.scale
        return 1.0 if self.window in PAPER_WINDOWS else traits_of(self.window).scale

    def scoring(self, task: Task) -> tuple[Grid, Scoring]:
        """Scoring more often than twice per correlation time gains little."""
        build_window(self.window, task.setup, 1, 1)  # refuses a setup without detectors
        if task.dt and task.dt > self.tau:
            raise InputError(
                f"dt = {task.dt:g} is longer than tau = {self.tau:g}. Lower or remove dt."
            )
        task = replace(task, response_time=self.response_time)
        detail = self.tau * self._scale()
        dt = steps.window_step(task, detail)
        if isinstance(self.window, UserFunction) and not task.dt:
            dt /= 2**self.window.traits.halvings
        correlation_time = min(detail, 1 / rates(task.setup).fastest)
        every = min(max(2 ** steps.round_up(math.log2(correlation_time / dt) - 2), 2), BLOCK)
        most_lost = steps.allowed_bias(task) / 4
        estimator = build_window(self.window, task.setup, dt, self.tau, every, True, most_lost)
        grid = Grid(dt, lattice=steps.window_suits_lattice(task, detail, dt))
        return grid, _scoring(task, estimator, every, self)


@dataclass(frozen=True)
class BinPoint:
    algorithm: MethodField
    delta_t: float
    latency: float = 0.0
    response_time: float = 0.0
    belief: Belief | None = None

    def believed(self, task: Task) -> Setup:
        """Give the setup that the estimator is built for."""
        return (self.belief or task).setup

    def with_traits(self, task: Task) -> Self:
        """Copy it with what a user's function turns out to need."""
        if isinstance(self.algorithm, str):
            return self
        estimator = UserEstimator(self.algorithm, self.believed(task), self.delta_t)
        traits = probing.traits_of(task, estimator)
        return replace(self, algorithm=replace(self.algorithm, traits=traits))

    def exact(self, task: Task) -> float:
        if task.setup.is_noisy:
            return math.nan
        believed = self.believed(task).without_noise()
        weights = of_algorithm(believed, self.algorithm, self.delta_t)
        if weights and believed != task.setup.without_noise():
            if is_isotropic(task.setup) and not _has_same_symmetry(task.setup, believed):
                return math.nan
            if weights.has_model:  # it bridges the latency by its own model
                carried = propagator(ensemble_generator(believed), self.latency)[:3]
                offset = carried @ np.append(weights.offset, 1)
                basis = carried[:, :3] @ weights.basis
                weights = weights._replace(basis=basis, offset=offset, has_model=False)
        return linear_fidelity(task.setup, task.initial, weights, self.latency, self.response_time)

    def scoring(self, task: Task) -> tuple[Grid, Scoring]:
        """A further phase pays once it comes with 16 more steps to simulate."""
        task = replace(task, response_time=self.response_time)
        estimator = build(self.algorithm, self.believed(task), self.delta_t)
        if estimator.has_model and never_forgets(estimator.setup, task.setup):
            raise self._never_forgetting(task)
        Estimator.check(estimator, task.setup, self.delta_t)  # even a filter needs a signal
        is_smooth = isinstance(self.algorithm, str) or self.algorithm.traits.is_smooth
        cheap = steps.lattice_steps_per_bin(task, self.delta_t) if is_smooth else 0
        count = cheap or steps.steps_per_bin(task, self.delta_t)
        phases = min(max(count // 16, 1), 6)
        count = 2 * phases * steps.round_up(count / (2 * phases))
        scoring = _scoring(task, estimator, 1, self)
        grid = Grid(self.delta_t / count, count, phases, bool(cheap))
        return (
            grid.ahead_for(estimator) if isinstance(estimator, UserEstimator) else grid
        ), scoring

    def _never_forgetting(self, task: Task) -> InputError:
        cause = f"{self.algorithm} knows no noise or leakage, and so"
        remedy = "Use bayes."
        if self.belief and never_forgets(self.belief.setup, task.setup):
            cause = f"with {describe(self.belief.labels())}, a filter"
            remedy = "Remove that value."
        return InputError(
            f"{cause} takes the qubit to collapse for good. It then never forgets, and has no "
            f"stationary fidelity. {remedy}"
        )


def _has_same_symmetry(setup: Setup, believed: Setup) -> bool:
    """For the paper's setup, the exact F takes the estimator to prefer no direction either."""
    true, assumed = ([detector.axis for detector in one.detectors] for one in (setup, believed))
    return is_isotropic(believed) and true == assumed


def never_forgets(believed: Setup, true: Setup) -> bool:
    """Whether a filter's qubit collapses for good, while the true one goes on moving."""
    return bool(rates(believed).conserved and not rates(true).conserved)


def _scoring(
    task: Task, estimator: Estimator, every: int, point: WindowPoint | BinPoint
) -> Scoring:
    memory = estimator.forgetting_time() + point.response_time
    if estimator.setup != task.setup:  # a filter forgets as slowly as the qubit that it believes in
        memory += max(1 / rates(estimator.setup).slowest - 1 / rates(task.setup).slowest, 0)
    burn_in = steps.burn_in(task, memory)
    if estimator.has_model and estimator.setup.is_noisy:
        burn_in += steps.learning_time(task, estimator.setup)
    return Scoring(estimator, every, burn_in, point.latency, point.response_time)


def _group_to_fit_memory(scorings: dict[int, Scoring]) -> list[list[int]]:
    groups: list[list[int]] = []
    size = math.inf
    for i, scoring in scorings.items():
        needed = scoring.estimator.bytes_per_lane() * LANES
        if (size := size + needed) > _MOST_BYTES:
            groups.append([])
            size = needed
        groups[-1].append(i)
    return groups


def measure(task: Task, points: Sequence[WindowPoint | BinPoint]) -> Part:
    """A row for each point. Those on one grid have common random numbers."""
    by_grid: dict[Grid, dict[int, Scoring]] = {}
    biases = []

    @cache  # all latencies share one estimator
    def plan_scoring(point: WindowPoint | BinPoint) -> tuple[Grid, Scoring, float]:
        point = point.with_traits(task)
        grid, scoring = point.scoring(task)
        chosen = point.scoring(replace(task, dt=None))[0] if task.dt else grid
        method = point.window if isinstance(point, WindowPoint) else point.algorithm
        measured = 0.0 if isinstance(method, str) else method.traits.bias
        return grid, scoring, steps.bias_bound(task, grid.dt, chosen.dt) + measured

    for i, point in enumerate(points):
        grid, scoring, bias = plan_scoring(replace(point, latency=0.0))
        biases.append(bias)
        by_grid.setdefault(grid, {})[i] = scoring._replace(latency=point.latency)
    rows: dict[int, dict[str, Any]] = {}
    for grid, scorings in by_grid.items():
        for group in _group_to_fit_memory(scorings):
            measured = fidelity.measure(task, grid, [scorings[i] for i in group])
            rows.update(zip(group, measured, strict=True))
    return from_rows([rows[i] | {"step_bias": bias} for i, bias in enumerate(biases)])


def exact_values(task: Task, points: Sequence[WindowPoint | BinPoint]) -> Part:
    """Only the first shard computes them."""
    values = [math.nan if task.shard else point.exact(task) for point in points]
    return {"fidelity_exact": np.array(values)}
