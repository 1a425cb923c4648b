"""The search for the best model on an excerpt of the record, and the choice of the rebinning."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.fit.estimation import noise, signs
from blochtrack.lab.fit.estimation.candidates import FIRST_PROBABILITY
from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.levels import jump_starts
from blochtrack.lab.fit.estimation.moment_starts import moment_start
from blochtrack.lab.fit.estimation.moments import CORRELATION, SLOW
from blochtrack.lab.fit.estimation.null_models import LEAST_LEAD, NullModels
from blochtrack.lab.fit.estimation.optimiser import Optimum, maximise
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.residuals import Residuals
from blochtrack.lab.fit.estimation.significance import bic_penalty
from blochtrack.lab.fit.estimation.starts import Starts, scan_phase_and_dephasing
from blochtrack.lab.likelihood.data import MAX_ORDER, Data
from blochtrack.lab.likelihood.evaluation import Likelihood, log_likelihoods, rank_by_likelihood
from blochtrack.lab.likelihood.jumps import SHARP, coarseness
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.parameters import Parameters
from blochtrack.support.errors import InputError

SMALL = 50_000  # samples to search on
_SIZES = SMALL, 250_000, 1_000_000  # in turn, until they show enough
MEDIUM = 500_000  # samples to converge on, before all are read
SURE = 100  # a lead over noise that leaves no doubt of a qubit
_ROUGH = 0.2  # in log-likelihood: the tolerance while starts are compared
_SAME = 1  # in log-likelihood: two starts have ended in one maximum
_MARGIN = 0.8  # of the checks' limits, within which noise counts as white
_SIMPLE_NOISE = 2  # coefficients; a longer whitening may be imitating the qubit
_REBINS = 1, 2, 4, 8, 16, 32, 64, 128, 256
_MOST_REBINS, _FEWEST_SAMPLES = 4, 8  # to search at, and of a shot after rebinning
_COARSEST = 0.15  # of dt times the fastest rate; wider bins would miss the qubit's motion
_WHITE_ENOUGH, _CLEARLY_WHITER = 0.05, 0.03  # in the logarithm of the slow variance


class _Start(NamedTuple):
    model: Model
    order: int  # of the whitening at which it is compared
    may_end: bool = True  # the search, if it leads to a clear qubit


def _with_error_probabilities(guess: Model, free: Parameters) -> Model:
    """Start each free error rate above 0, where one wrong label would be impossible."""
    probabilities = [row for row in free.of_parts("labels", "emission") if not guess.value(row)]
    return guess.with_values(dict.fromkeys(probabilities, FIRST_PROBABILITY))


class Search:
    """The search at one rebinning. It starts on `small`, and ends in `optimum` on `medium`."""

    def __init__(self, problem: Problem, size: int = SMALL) -> None:
        self.problem, self.free, self.drifts, self.size = problem, problem.free, False, size
        self.small = self.medium = problem.data(size)
        if not (varies := self.small.spreads > 1e-12 * abs(self.small.means)).all():
            name = problem.record.names[int(varies.argmin())]
            raise InputError(
                f"the record of {name} is constant, so it shows no "
                "sign of a qubit. Check the channel."
            )

    def is_oversampled(self) -> bool:
        """Tell whether any detector's spectrum has a null."""
        turned = noise.with_angles(self.problem.guess, self.free, self.small).quadratures
        return any(noise.is_oversampled(self.small, k, q.iq_angle) for k, q in enumerate(turned))

    def maximise(
        self, model: Model, data: Data, order: int | None = None, **options: Any
    ) -> Optimum:
        """Maximise over what is free in this search."""
        return maximise(Coordinates(model, self.free, self.small), data, order, **options)

    def _exchange_detectors(self, model: Model) -> Model:
        """Exchange the two detectors of one channel."""
        taus = list(self.free.where("tau_meas"))
        values = dict(zip(taus, map(model.value, taus[::-1]), strict=True))
        return replace(model, quadratures=model.quadratures[::-1]).with_values(values)

    def _other_maxima(self, model: Model, order: int) -> Iterator[Model]:
        """Yield starts with other signs, and with the detectors of one channel exchanged."""
        flips = signs.flips(model, self.free)
        if self.problem.record.shares_channel and self.free.where("iq_angle"):
            mirrored = partial(signs.flipped, self._exchange_detectors(model), self.free)
            ranked = rank_by_likelihood(self.small, [signs.NO_FLIP, *flips], mirrored, order)
            yield from (mirrored(flip) for _, flip in ranked[:1])
        gains = signs.gains(model, self.free, flips, self.small, order)
        distinct = {
            round(gain, 3): flip
            for flip, gain in gains.items()
            if (gain if self.problem.is_qnd else abs(gain)) > 1e-3
        }
        yield from (signs.flipped(model, self.free, flip) for flip in list(distinct.values())[:2])

    def from_start(self, start: Model, order: int) -> Optimum:
        """Go from a start to the best rough maximum near it or near its mirror images."""
        rough = partial(self.maximise, data=self.small, order=order, tolerance=_ROUGH)
        optima = [rough(start, rounds=3)]
        optima += [rough(other, rounds=1) for other in self._other_maxima(optima[0].model, order)]
        return max(optima, key=lambda optimum: optimum.log_likelihood)

    def _maximise_without_whitening(self, model: Model, data: Data) -> Optimum | None:
        """Give the maximum without a whitening, if single samples resolve the jumps and need none.

        Jumps inside the samples would pass for colour, and the first samples would go unscored.
        """
        is_sharp = max(model.setup.tau_meas) < SHARP**2 * data.dt
        jumps = self.problem.is_qnd or self.problem.is_slow
        if not (is_sharp and jumps and self.free.where("whitening")):
            return None
        white = [
            q and noise.burg(self.small, k, q.iq_angle, 0)[0] for k, q in enumerate(model.quiet)
        ]
        bare = self.maximise(replace(model.with_orders([0] * len(white)), quiet=tuple(white)), data)
        faults = Residuals.of(self.problem, bare.model, self.small).moments.faults(_MARGIN)
        return None if faults[[CORRELATION, SLOW]].any() else bare

    def with_orders(self, model: Model, data: Data) -> Optimum:
        """Choose the whitening's orders and maximise, in turns."""
        if optimum := self._maximise_without_whitening(model, data):
            return optimum
        seen = []
        for _ in range(3 if self.free.where("whitening") else 0):
            model = noise.with_best_orders(model, self.free, self.small, data)
            if model.orders in seen:
                break
            seen.append(model.orders)
            model = (optimum := self.maximise(model, data)).model
        return optimum or self.maximise(model, data)

    def penalised_likelihoods(self, models: Sequence[Model]) -> np.ndarray:
        """Give each log-likelihood on the small excerpt, less the whitening's BIC penalty."""
        likelihoods = [Likelihood(model, self.small) for model in models]
        totals = log_likelihoods(self.small, likelihoods, max(model.history for model in models))
        sizes = [sum(model.orders) for model in models]
        return np.asarray(totals - np.array(sizes) * bic_penalty(self.small.count))

    def on_small(self, most: int | None = None) -> None:
        """Try starts until one ends in a clear qubit under simple noise, or the best recurs."""
        guess = noise.with_angles(self.problem.guess, self.free, self.small)
        if not self.problem.record.shares_channel:  # values on a line leave no angle to refine
            angles = self.free.where("iq_angle")
            self.free = self.free.without(row for row in angles if not guess.quiet[row.indices[0]])
        optima = []
        for start in islice(self._starts(_with_error_probabilities(guess, self.free)), most):
            rough = self.from_start(start.model, start.order)
            optima.append(self.with_orders(rough.model, self.small))
            totals = self.penalised_likelihoods([o.model for o in optima])
            self.optimum = optima[np.argmax(totals)]
            self.nulls = NullModels(self.optimum.model, self.free, self.small)
            order, recurrences = self.optimum.model.order, np.sum(totals > totals.max() - _SAME)
            is_clear = self.nulls.lead > SURE / 2 and order <= _SIMPLE_NOISE
            has_recurred = recurrences >= (2 if order > MAX_ORDER // 2 else 3)  # it is costly
            if start.may_end and (is_clear or has_recurred):
                break

    def _starts(self, guess: Model) -> Iterator[_Start]:
        """Yield the starts, from levels, a scan and the moments. A larger excerpt gets the best."""
        problem, is_first = self.problem, self.small.count <= 2 * SMALL
        jumps = (
            jump_starts(guess, self.free, self.small) if problem.is_qnd or problem.is_slow else []
        )
        for model in jumps if is_first else jumps[:1]:
            model = scan_phase_and_dephasing(model, problem, self.small)
            yield _Start(model, model.history, problem.is_qnd or model.emission.is_discrete)
        if jumps and (guess.emission.is_discrete or (problem.is_qnd and not is_first)):
            return
        scan = Starts(guess, self.free, self.small)
        best, *others = scan.best()
        yield _Start(best, scan.order)
        if not problem.is_qnd and (weak := moment_start(problem, guess, self.free, self.small)):
            yield _Start(weak, max(weak.history, scan.order))
        for model in others if is_first else others[:1]:
            yield _Start(model, scan.order)

    def _only_drifts(self) -> bool:
        """Tell whether a long whitening chases a drift, which no larger excerpt can mend."""
        is_strained = self.problem.is_qnd and self.optimum.model.order > MAX_ORDER // 2
        return is_strained and self.nulls.lead_over_drift(within_shots=True) < -LEAST_LEAD

    def run(self) -> None:
        """Search on growing excerpts until one shows a qubit, and converge on the medium one."""
        for size in _SIZES:
            self.small = self.medium = self.small if size == self.size else self.problem.data(size)
            self.size = size
            self.on_small()
            self.drifts = self._only_drifts()
            if self.nulls.lead > SURE or self.small.is_whole or self.drifts:
                break
        if self.nulls.lead > 0 and not self.drifts:
            self.medium = self.problem.data(max(self.size, MEDIUM), self.optimum.model)
            if self.medium.count != self.small.count:
                self.optimum = self.with_orders(self.optimum.model, self.medium)

    @cached_property
    def colour(self) -> float:
        """Measure how far the innovations are from white at low frequency, beyond chance."""
        moments = Residuals.of(self.problem, self.optimum.model, self.medium).moments
        chance = 3 * math.sqrt(2 * moments.span / self.medium.count)
        return float(np.abs(np.log(moments.observed[SLOW] ** 3 + 1e-9)).max() - chance)

    def wants_wider_bins(self) -> bool:
        """Tell whether a long whitening leaves colour that rebinning could remove."""
        model = self.optimum.model
        is_coarse = coarseness(model.setup, self.small.dt) > _COARSEST
        is_strained = model.order > MAX_ORDER // 2 and self.colour > _WHITE_ENOUGH
        return self.nulls.lead >= LEAST_LEAD and is_strained and not (is_coarse or self.drifts)


def search_over_rebins(problem: Problem) -> Search:
    """Search at the finest samples whose noise the whitening can describe."""
    record = problem.record
    tried: list[Search] = []
    widest = np.median(record.lengths[record.lengths > 0]) // _FEWEST_SAMPLES
    factors = [n for n in _REBINS if n == 1 or (problem.free.where("rebin") and n <= widest)]
    for factor in factors:
        search = Search(replace(problem, record=record.rebinned(factor)))
        may_skip = not tried and factor < factors[-1]
        if may_skip and search.is_oversampled() and not search.small.turns():
            continue
        search.run()
        tried.append(search)
        if len(tried) == _MOST_REBINS or not search.wants_wider_bins() or search.small.turns():
            break
    if len(tried) == 1:
        return tried[0]
    least = min(s.colour for s in tried if s.nulls.lead >= LEAST_LEAD or s is tried[0])
    return next(s for s in tried if s.colour < max(least + _CLEARLY_WHITER, _WHITE_ENOUGH))
