"""How one window, or one algorithm at one bin width, is measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

from blochtrack.errors import InputError
from blochtrack.estimators import ALGORITHMS, PAPER_WINDOWS, Estimator, build_window
from blochtrack.estimators.shaped import traits_of
from blochtrack.model.maps import rates
from blochtrack.studies.jobs.job import Part, from_rows
from blochtrack.studies.sampling import fidelity, steps
from blochtrack.studies.sampling.fidelity import BLOCK, Grid, Scoring
from blochtrack.studies.sampling.task import Task
from blochtrack.user_code import UserFunction


@dataclass(frozen=True)
class WindowPoint:
    window: str
    tau: float
    latency: float = 0.0
    response_time: float = 0.0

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
        detail = self.tau * self._scale()
        dt = steps.window_step(task, detail)
        correlation_time = min(detail, 1 / rates(task.setup).fastest)
        every = min(max(2 ** steps.round_up(math.log2(correlation_time / dt) - 2), 2), BLOCK)
        most_lost = steps.allowed_bias(task) / 4
        estimator = build_window(self.window, task.setup, dt, self.tau, every, True, most_lost)
        grid = Grid(dt, lattice=steps.window_suits_lattice(task, detail, dt))
        return grid, _scoring(task, estimator, every, self)


@dataclass(frozen=True)
class BinPoint:
    algorithm: str
    delta_t: float
    latency: float = 0.0
    response_time: float = 0.0

    def scoring(self, task: Task) -> tuple[Grid, Scoring]:
        """A further phase pays once it comes with 16 more steps to simulate."""
        estimator = ALGORITHMS[self.algorithm](task.setup, self.delta_t)
        Estimator.check(estimator, task.setup, self.delta_t)  # even a filter needs a signal
        cheap = steps.lattice_steps_per_bin(task, self.delta_t)
        count = cheap or steps.steps_per_bin(task, self.delta_t)
        phases = min(max(count // 16, 1), 6)
        count = 2 * phases * steps.round_up(count / (2 * phases))
        scoring = _scoring(task, estimator, 1, self)
        return Grid(self.delta_t / count, count, phases, bool(cheap)), scoring


def _scoring(
    task: Task, estimator: Estimator, every: int, point: WindowPoint | BinPoint
) -> Scoring:
    burn_in = steps.burn_in(task, estimator.forgetting_time() + point.response_time)
    return Scoring(estimator, every, burn_in, point.latency, point.response_time)


def measure(task: Task, points: Sequence[WindowPoint | BinPoint]) -> Part:
    """A row for each point. Those on one grid share their trajectories."""
    by_grid: dict[Grid, dict[int, Scoring]] = {}
    prompt = cache(lambda point: point.scoring(task))  # all latencies share one estimator
    for i, point in enumerate(points):
        grid, scoring = prompt(replace(point, latency=0.0))
        by_grid.setdefault(grid, {})[i] = scoring._replace(latency=point.latency)
    rows: dict[int, dict[str, float]] = {}
    for grid, scorings in by_grid.items():
        rows.update(
            zip(scorings, fidelity.measure(task, grid, list(scorings.values())), strict=True)
        )
    return from_rows([rows[i] for i in range(len(points))])
