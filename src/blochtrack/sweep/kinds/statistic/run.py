"""Simulating batches of shots, until each value is known well and the step is short enough."""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from blochtrack.qubit.simulator import Simulation
from blochtrack.support import parallel
from blochtrack.support.errors import InputError
from blochtrack.sweep.jobs.job import Part, from_rows
from blochtrack.sweep.kinds.feedback.trial import with_measured_speed
from blochtrack.sweep.kinds.statistic import shots as batches
from blochtrack.sweep.kinds.statistic.bootstrap import Bootstrap
from blochtrack.sweep.kinds.statistic.estimate import Estimate, Outcome
from blochtrack.sweep.kinds.statistic.fit_errors import squared_changes
from blochtrack.sweep.kinds.statistic.means import Means
from blochtrack.sweep.kinds.statistic.spec import MOST_KEPT, THINNINGS, Statistic
from blochtrack.sweep.kinds.statistic.thinning import Limit
from blochtrack.sweep.kinds.statistic.trial import probes, try_out
from blochtrack.sweep.kinds.statistic.values import Layout, Values, call_statistic, check_layout
from blochtrack.sweep.sampling.steps import fewest_trajectories
from blochtrack.sweep.sampling.task import PointsSpec, Task

__all__ = ["probes", "run", "try_out"]
_FEWEST = 256  # shots, which give an error to about 5 %
_FEWEST_KEPT = 32  # shots that are not NaN
_FEWEST_EFFECTIVE = 10  # shots that carry the variance
_PATIENCE = 2**17  # shots that are spent on a value which has no error yet
_MOST_FOR_HEAVY_TAIL = 2**20
_SPOT_CHECK = 8  # once the step's bias is known, one in so many batches is still thinned
_MOST_HALVINGS = 8
_PROBING_HALVINGS = 4  # that are tried on a reduced value which never varies
_MOST_STEPS = 5e9  # of a point's shots in one job, up to which the step is halved more than twice


def _largest_by_name(layout: Layout, values: np.ndarray) -> np.ndarray:
    largest = np.empty(len(values))
    for span in layout.spans().values():
        largest[span] = np.fmax.reduce(values[span], initial=0)
    return largest


def _shots_needed(
    estimate: Estimate, limit: Limit, error: np.ndarray, simulated: int, target: float
) -> float:
    """Estimate the shots that reach the target. No rule depends on a value's unit."""
    needed = simulated * (np.nan_to_num(error) / target) ** 2
    needed = np.where(estimate.has_heavy_tail, needed.clip(0, _MOST_FOR_HEAVY_TAIL), needed)
    # The error of a curve's least certain place must be sound. Its far tails never are.
    is_leading = error >= _largest_by_name(estimate.layout, error)
    is_unsound = estimate.has_heavy_tail | (estimate.n_eff < _FEWEST_EFFECTIVE)
    is_unknown = (estimate.shots < _FEWEST_KEPT) | np.isnan(error) | (is_leading & is_unsound)
    # An event as large as the name's values stays below the target if it is rarer than 1 in `size`.
    size = _largest_by_name(estimate.layout, np.abs(limit.value)) / target
    for_event = np.where(size > 0, size.clip(0, _PATIENCE), _PATIENCE)
    needed = np.maximum(needed, for_event * estimate.may_hide_event(limit))
    return float(max(needed.max(), _PATIENCE if is_unknown.any() else _FEWEST))


class _Sampler:
    """One point. It starts anew whenever it finds that it needs another step."""

    def __init__(self, task: Task, point: Statistic) -> None:
        self.task, self.point = task, point
        self.first_step = point.first_step(task)
        self.fixed = point.shard_shots(task)
        self.outcome: Outcome | None = None
        self.unsettled: list[str] = []
        self.first_change: dict[str, tuple[float, int]] = {}  # under thinning, and the halvings
        self.precision = math.inf  # relative to the values' size, once that is known
        self.constants: set[str] = set()  # names that a far shorter step has been tried for
        self.suspected: tuple[set[str], int] | None = None  # during that, with the former halvings
        self._start(0)

    def _start(self, halvings: int) -> None:
        self.halvings = halvings
        self.dt = self.first_step / 2**halvings
        self.substeps = self.point.substeps(self.task, self.dt, self.precision)
        self.samples = self.point.samples(self.dt)
        self.levels = 1 if self.task.dt else 1 + sum(self.samples % k == 0 for k in THINNINGS)
        self.simulated = 0
        self.next_check: float = min(_FEWEST, self.fixed or _FEWEST)
        self.compares = True

    def _evaluate(self, run: Simulation, number: int, is_shared: bool) -> list[Values]:
        """Call the function on a batch as it is, and thinned. Each call gets the same `rng`."""
        function = self.point.function
        runs = [batches.copy_shots(run) if is_shared else run]
        while len(runs) < self.levels and (self.compares or number % _SPOT_CHECK == 0):
            runs.append(batches.halve_samples(runs[-1]))
        seed = batches.batch_seed(self.task, self.dt, number)
        levels = []
        for level, thinned in enumerate(runs):
            try:
                values = call_statistic(
                    function, thinned, self.task.setup, np.random.default_rng(seed)
                )
                if self.simulated:
                    check_layout(function, self.layouts[level], values.layout)
            except InputError:
                if not level:
                    raise
                self.levels = level  # it needs more samples than that
                break
            levels.append(values)
        return levels

    def add(self, run: Simulation, number: int, is_shared: bool) -> None:
        if number == 2 * _SPOT_CHECK - 1:  # a larger batch than the trial's shows rarer faults
            batches.check_independence(self.point.function, run, self.task.setup)
        levels = self._evaluate(run, number, is_shared)
        reduce = self.point.reduce
        if not self.simulated:
            self.layouts: list[Layout] = [values.layout for values in levels]
            self.tally = Bootstrap(reduce, self.samples) if reduce else Means(levels, self.samples)
        self.tally.add(levels)
        shots, values = levels[0].array.shape
        self.simulated += shots
        most = self.fixed or math.inf
        if reduce and not self.fixed:
            most = MOST_KEPT // (values * self.task.shards) - shots + 1
        if self.simulated >= min(self.next_check, most):
            self._check_progress(most)

    def _needs_substeps(self, estimate: Estimate, limit: Limit, goal: np.ndarray) -> bool:
        """Whether the simulator's own bias could show, now that the values' size is known."""
        spread = limit.noise * np.sqrt(estimate.shots)
        size = np.minimum(np.hypot(limit.value, spread), 30 * spread)  # an offset brings no bias
        is_sound = (size > 1e-9 * np.abs(limit.value)) & ~estimate.is_carried_by_few
        precision = (goal[is_sound] / size[is_sound]).min(initial=math.inf)
        if precision > self.precision / 2:
            return False
        self.precision = precision
        return self.point.substeps(self.task, self.dt, precision) > self.substeps

    def _can_halve(self, halvings: int, shots: float) -> bool:
        dt = self.first_step / 2**halvings
        is_affordable = halvings <= 2 or shots * self.point.t_max / dt <= _MOST_STEPS
        return halvings <= _MOST_HALVINGS and is_affordable and self.point.fits(self.task, dt)

    def _is_stuck(self, estimate: Estimate, limit: Limit, goal: np.ndarray) -> np.ndarray:
        """Mark the values whose error only a shorter step can lower to the goal.

        One like the median of a time moves in whole steps, which extrapolation magnifies.
        """
        goal = goal * math.sqrt(self.task.shards)
        is_stuck = np.fmax(limit.noise, limit.comparison_noise) < goal / 2
        if self.point.reduce:
            noise = np.sqrt(estimate.shifts.covariance[:, 0, 0])
            is_stuck |= (limit.error > 4 * noise) & (noise < 1.5 * goal)
            is_stuck |= np.abs(estimate.shifts.curvature[:, 2]) > goal
        return np.asarray(is_stuck & (limit.error > 0.97 * goal) & (limit.bias >= 0))

    def _halvings_needed(self, estimate: Estimate, limit: Limit, goal: np.ndarray) -> int:
        """Halve the step until what is left of the function's bias hides behind the goal."""
        left = np.where(self._is_stuck(estimate, limit, goal), limit.error, limit.certain_bias)
        is_biased = left > np.maximum(goal / 2, 1e-9 * np.abs(limit.value))
        is_biased &= ~estimate.has_heavy_tail
        if not is_biased.any():
            return self.halvings
        variance = np.fmax.reduce(estimate.shifts.covariance[:, 0, 0], initial=0)
        shots = self.fixed or self.simulated * variance / self.task.shard_target**2
        further = 2 if (left > 2 * goal).any() else 1
        while further and not self._can_halve(self.halvings + further, shots):
            further -= 1
        if names := self._unsettled_names(estimate, is_biased, is_last=not further):
            self.unsettled += names
            self.first_change.clear()
            return 0
        return self.halvings + further

    def _unsettled_names(
        self, estimate: Estimate, is_biased: np.ndarray, is_last: bool
    ) -> list[str]:
        """List the names that thinning changes as much as it did at a far longer step."""
        changes = np.fmax.reduce(np.abs(estimate.shifts.mean[:, 1:3]), axis=1)
        names = []
        for name, span in estimate.layout.spans().items():
            if is_biased[span].any() and (change := np.nanmax(changes[span])):
                first, halvings = self.first_change.setdefault(name, (change, self.halvings))
                since = self.halvings - halvings
                has_stayed = since >= (2 if is_last else 4) and change > 0.8 * first
                if has_stayed or (since >= 2 and change > 0.8 * 2**since * first):
                    names.append(name)
        return names

    def _restarts_for_constants(self, estimate: Estimate, limit: Limit) -> bool:
        """Try a far shorter step on what `reduce` gives without any scatter, and go back in vain.

        A quantile can stick at a value that only a long step makes common, such as a time of 0.
        Thinning makes that value commoner still, and so shows no bias.
        """
        names = set(np.array(estimate.layout.names)[estimate.may_hide_event(limit)].tolist())
        suspects = names - self.constants
        self.constants |= names
        shots = self.simulated
        if self.suspected:
            suspects, halvings = self.suspected
            self.suspected = None
            if suspects <= names:
                self._start(halvings)
            return suspects <= names
        finer = range(self.halvings + _PROBING_HALVINGS, self.halvings, -1) if suspects else ()
        if (halvings := next((n for n in finer if self._can_halve(n, shots)), 0)) == 0:
            return False
        self.suspected = suspects, self.halvings
        self._start(halvings)
        self.next_check = shots
        return True

    def _check_progress(self, most: float) -> None:
        """Finish, change the step, or say when to check again."""
        task = self.task
        estimate = self.tally.estimate(self.levels).without_shifts(self.unsettled)
        limit = estimate.limit()
        goal = np.full(len(limit.value), task.target_stderr)
        if self.point.shots:
            fraction = math.sqrt(self.simulated / self.point.shots)
            goal = _largest_by_name(estimate.layout, limit.noise) * fraction
        if not task.dt:
            if self.point.reduce and self._restarts_for_constants(estimate, limit):
                return
            needs_substeps = self._needs_substeps(estimate, limit, goal)
            halvings = self._halvings_needed(estimate, limit, goal)
            if needs_substeps or halvings != self.halvings:
                self._start(halvings)
                return
        # More shots cannot lower a bias that the shortest step leaves.
        floor = np.fmax(np.nan_to_num(limit.bias) / task.shard_target, 1)
        error = np.where(limit.certain_bias > goal / 2, limit.noise / floor, limit.error)
        error[self._is_stuck(estimate, limit, goal)] = 0
        needed = self.fixed or max(
            _shots_needed(estimate, limit, error, self.simulated, task.shard_target),
            fewest_trajectories(task, self.point.t_max),
        )
        if self.simulated >= min(needed, most):
            kept = []
            if isinstance(self.tally, Bootstrap) and task.shards > 1:
                kept = self.tally.join_batches(self.levels)
            self.outcome = Outcome(self.dt, self.simulated, self.unsettled, estimate, kept)
            return
        margin = 1.15 if self.point.reduce else 1.0  # each check resamples anew, at some cost
        self.next_check = min(margin * needed, 4 * self.simulated)
        relative = limit.comparison_noise[goal > 0] / goal[goal > 0]
        excess = (3 * np.fmax.reduce(relative, initial=0)) ** 2 / task.shards
        is_known = excess <= 1
        if not (is_known or self.point.reduce):  # check when the thinning can be spared
            self.next_check = min(self.next_check, max(1.1 * excess, 1.3) * self.simulated)
        is_leading = limit.error >= _largest_by_name(estimate.layout, limit.error)
        is_rare = (is_leading & (estimate.n_eff < 100)) | estimate.may_hide_event(limit)
        self.compares = bool(self.point.reduce or not is_known or is_rare.any())


def _sample(task: Task, points: list[Statistic]) -> list[Outcome]:
    """Points at one step have common random numbers, and each stops at its own batch."""
    samplers = [_Sampler(task, point) for point in points]
    while waiting := [sampler for sampler in samplers if not sampler.outcome]:
        dt, substeps = max((sampler.dt, sampler.substeps) for sampler in waiting)
        running = [one for one in waiting if (one.dt, one.substeps) == (dt, substeps)]
        fixed = running[0].fixed
        size = points[0].batch(task, dt)
        for number in count():
            parallel.checkpoint()
            shots = min(size, fixed - number * size) if fixed else size
            simulation = batches.simulate_batch(task, points[0], dt, shots, number, substeps)
            for sampler in running:
                sampler.add(simulation, number, is_shared=sampler is not running[-1])
            running = [sampler for sampler in running if sampler.simulated and not sampler.outcome]
            if not running:
                break
    return [sampler.outcome for sampler in samplers if sampler.outcome]


def run(spec: PointsSpec[Statistic]) -> Part:
    """Points with a `reduce` keep their shots' values, so they take turns."""
    points = spec.points
    if (feedback := points[0].feedback) and not spec.task.dt:  # all have the same
        feedback = with_measured_speed(spec.task, feedback, points[0].t_max)
        points = [replace(point, feedback=feedback) for point in points]
    groups = [[point] for point in points] if points[0].reduce else [points]
    outcomes = (outcome for group in groups for outcome in _sample(spec.task, group))
    rows = []
    for point, outcome in zip(points, outcomes, strict=True):
        rows.append({"outcome": outcome.to_text()})
        if point.nearby:
            rows[-1]["squared_changes"] = squared_changes(spec.task, point, outcome, _sample)
    return from_rows(rows)
