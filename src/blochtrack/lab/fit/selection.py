"""The one loop of selection: propose wider models, fit the leading ones, adopt the best, repeat.

What the user has stated or held competes like everything else, so that nothing is adopted only to
make up for it. It is put back in the end, and becomes a finding.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import harm, spectrum
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics, can_be_scored
from blochtrack.lab.fit.diagnosis.extensions import (
    QUICK_TESTS,
    carrier,
    delay,
    hidden_noise,
    values,
)
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation import noise, signs, terms
from blochtrack.lab.fit.estimation.candidates import ROUGH, TURNS, Candidate, score_at_probe
from blochtrack.lab.fit.estimation.coordinates import Coordinates
from blochtrack.lab.fit.estimation.errors import Estimate
from blochtrack.lab.fit.estimation.optimiser import scores_at
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.score_tests import ScoreStatistic, run_score_tests
from blochtrack.lab.fit.estimation.search import MEDIUM, SMALL
from blochtrack.lab.fit.estimation.signal_chain import aligned
from blochtrack.lab.fit.estimation.significance import DECISIVE, bic_penalty
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import Likelihood, log_likelihoods
from blochtrack.qubit.parameters import Parameter
from blochtrack.support import progress
from blochtrack.support.errors import InputError

Statistics = dict[Any, ScoreStatistic]
_ROUNDS = 14
_LEADING = 4  # extensions are fitted in a round, at most
_BEHIND = 3  # nor is one that promises so many times less than another has gained
_KEPT = 0.5  # of the gain that a quick test promised; a search that makes less is not the cause
# A gain that leaves no doubt. A default that promises it is freed before any fault is looked for,
# and a trial with hidden levels takes no more samples than promise it.
_AMPLE = 60
_SCORED_WITH_LEVELS = 150_000  # samples, for the same reason
_FASTEST_CAVITY = 4  # its linewidth times dt; a faster one is costly, and shows only as a delay
_OVERLAPPING = "spectrum", "mixed_shots"  # codes of quick tests that several wider models explain


class Searched(NamedTuple):
    """What a search from scratch gives."""

    candidate: Candidate
    hiding: Sequence[Extension] = ()  # what hides the qubit from it
    doubts: Sequence[Finding] = ()  # whether there is a qubit
    refusal: InputError | None = None  # a drift explains as much, unless a wider model does better


class Trial(NamedTuple):
    """A wider model that was fitted, and has beaten the narrow one."""

    extension: Extension
    remedy: Remedy
    wide: Candidate
    gain: float  # for each sample, less what it had to gain
    searched: Searched | None = None
    ties: tuple[Remedy, ...] = ()  # other remedies that are about as likely
    harm: float = 0.0  # of leaving it out
    is_adopted: bool = False


def _diagnose(candidate: Candidate, is_fitted: bool = True) -> Diagnostics:
    return Diagnostics.of(aligned(*candidate.posed), candidate.model, is_fitted=is_fitted)


def _bic_per_sample(
    candidate: Candidate, cut_like: Candidate, narrow: Problem, order: int
) -> float:
    """Give the log-likelihood for each sample of one excerpt, less the BIC's penalty.

    A drift pays 1 for each stretch that it is free in, as it would on samples that it has not seen.
    """
    record = replace(candidate.problem.record, delays=narrow.record.delays)
    problem = replace(cut_like.problem, record=record, screen=narrow.screen)
    data = problem.data(MEDIUM, cut_like.model)
    [total] = log_likelihoods(data, [Likelihood(candidate.model, data)], order)
    total -= bic_penalty(data.count, len(candidate.model.numbers(candidate.problem.free)))
    if drift := record.drift:
        total -= data.count * record.dt / drift.time * drift.knots[:1].view(float).size
    return float(total / data.count)


def _exact_maximum(candidate: Candidate) -> float:
    """Estimate the maximum under the exact filter for bins, from the scores near it."""
    coordinates, x, _ = candidate.optimum
    scores = scores_at(coordinates, x, candidate.data, candidate.model.history, "optimal")
    return scores.log_likelihood + candidate.optimum._replace(scores=scores).distance


def _harm(narrow: Candidate, wide: Candidate) -> float:
    """Measure what it costs to leave out what the wide model has."""
    errors = Estimate(narrow.optimum, {}).errors
    harms = [
        harm.of_states(*harm.paired_states(narrow.posed, wide.posed)),
        harm.of_values(narrow.model, wide.model, errors),
    ]
    if not narrow.model.setup.leakage:
        harms.append(harm.of_leakage(wide.model.setup, wide.data.duration))
    return max(harms)


def _urgency(extension: Extension) -> float:
    """Rank a proposal by its promise. One whose trial is costly lets the cheap ones go first."""
    is_costly = extension.is_dear or any(remedy.group for remedy in extension.remedies)
    return extension.gain / (_BEHIND if is_costly else 1)


def _outdoes(trial: Trial, extension: Extension) -> bool:
    """Tell whether an extension can wait for the next round. A new search waits more readily."""
    if not extension.is_dear:
        return trial.gain > _BEHIND * extension.gain
    if trial.searched:
        return _KEPT * trial.gain > extension.gain
    # Locked hum is the very departure of the mean for which a ring-up or a cavity is proposed.
    goes_first = not trial.extension.code or trial.wide.model.has_locked_hum
    return trial.gain > extension.gain / (_BEHIND if goes_first else 1)


def _with_noise_of(wide: Candidate, narrow: Candidate) -> Candidate:
    """Give a model from a new search the noise that has been adopted so far."""
    corners = narrow.problem.freed.of_parts("highpass")
    problem = replace(
        wide.problem, optional=wide.problem.table.among([*wide.problem.optional, *corners])
    )
    posed = problem.freeing(corners), replace(wide.model, highpass=narrow.model.highpass)
    adopted = terms.adopted_terms(*narrow.posed)
    present = [term.subject for term in terms.adopted_terms(*wide.posed).values()]
    for size, term in (pair for pair in adopted.items() if pair[1].subject not in present):
        posed = terms.add_term(*posed, term, terms.held_fields(narrow.problem, size))
    if not (adopted or corners):
        return wide
    start = posed[1].with_orders(narrow.model.orders)  # its own whitening imitates that noise
    return wide.refitted(posed[0], start, tolerance=ROUGH)


class Selection:
    """It starts from a maximum. Only a fit can `search` the problem that it was `asked` anew."""

    def __init__(
        self,
        start: Searched,
        asked: Problem | None = None,
        search: Callable[[Problem], Searched] | None = None,
        diagnostics: Diagnostics | None = None,
    ) -> None:
        self.best = start.candidate
        self.kept = self.best  # the last that could be adopted
        self.searched = start
        self.refusal = start.refusal
        self.asked = asked
        self.search = search
        self.diagnostics = diagnostics  # of the best, unless that has hardly changed since
        self.winners: list[Trial] = []
        self.harmless: list[Trial] = []  # winners that were not worth adopting
        self.unexplained: list[Extension] = []  # what the quick tests see in the last model
        self.statistics: Statistics = {}  # of the values that the last model holds
        self._arena: Candidate | None = None

    def _scored_data(self) -> Data:
        """Give the samples for the score tests, which are fewer under hidden levels."""
        problem, model = self.best.posed
        data = self.best.data
        is_costly = model.setup.path_names and data.count > 2 * _SCORED_WITH_LEVELS
        return problem.data(_SCORED_WITH_LEVELS, model) if is_costly and data.is_kept else data

    def _score(self, data: Data, held: Iterable[Parameter], probes: dict) -> Statistics:
        """Run the score tests of these held parameters and probes."""
        problem, model = self.best.posed
        if not (held or probes):
            return {}
        wide = Coordinates(model, problem.freeing(held).free, self.best.excerpt)
        return run_score_tests(wide, self.best.optimum.coordinates.rows, probes, data)

    def _propose_values(self, with_stated: bool) -> list[Extension]:
        """Propose other values for what stands at its default, and perhaps for what is stated."""
        problem, model = self.best.posed
        data = self._scored_data()
        stated = problem.stated() if with_stated and can_be_scored(model.setup, data) else ()
        held = problem.table.among([*problem.optional, *stated]).without(problem.free)
        probes = values.probes(problem, model, held) if data.is_kept else {}
        self.statistics = self._score(data, held, probes)
        for step, start in probes.items() if data is self.best.data else ():
            if step.row.key in TURNS and step in self.statistics and self.statistics[step].rivals:
                self.statistics[step] = score_at_probe(
                    self.statistics[step], self.best, step.row, start
                )
        return list(values.propose(problem, self.statistics, data.count))

    def _propose_faults(self) -> list[Extension]:
        """Propose what the probes of noise and the tests of the residuals find significant."""
        d = self.diagnostics = self.diagnostics or _diagnose(self.best, bool(self.search))
        self.unexplained = list(self.searched.hiding)
        if self.unexplained:
            return self.unexplained
        self.unexplained = [x for module in QUICK_TESTS for x in module.propose(d)]
        problem, model = self.best.posed
        is_named = not self.search and any(spectrum.check(d))  # tracking leaves the cause to a fit
        if is_named or not can_be_scored(model.setup, data := self._scored_data()):
            return self.unexplained
        statistics = self._score(data, (), hidden_noise.probes(d, problem, model, data))
        drifts = any(x.code == "mixed_shots" and not x.remedies for x in self.unexplained)
        noises = hidden_noise.propose(d, problem, statistics, data.count, drifts)
        return [*self.unexplained, *noises]

    def _narrow_on_fewer_samples(self, promise: float) -> Candidate:
        """Give the present model on an excerpt that is ample for a gain of that size."""
        problem, model = self.best.posed
        size = max(math.ceil(_AMPLE / promise), SMALL)
        if not self.best.data.is_kept or 2 * size > self.best.data.count:
            return self.best
        if not self._arena or 2 * self._arena.data.count < size:
            data = problem.data(size, model)
            self._arena = Candidate.near(problem, model, self.best.excerpt, data, tolerance=ROUGH)
        return self._arena

    def _try_from_start(self, extension: Extension, remedy: Remedy) -> Trial | None:
        """Maximise a wider model that lies near the present one."""
        assert remedy.start
        narrow = self.best
        problem, start = remedy.start(*narrow.posed)
        if start.setup.path_names:
            narrow = self._narrow_on_fewer_samples(extension.gain)
        tolerance = min(ROUGH, max(extension.needed, 0.02))
        order = narrow.model.history  # so that both score the same samples
        wide = narrow.refitted(problem, start, order=order, rounds=3, tolerance=tolerance)
        spared = sum(narrow.model.orders) - sum(start.orders)
        gain = wide.maximum - narrow.maximum + bic_penalty(narrow.data.count, spared)
        if gain > extension.needed and problem.is_driven and not narrow.problem.is_driven:
            with suppress(InputError):  # the bias of wide samples passes for a detuning
                gain = min(gain, _exact_maximum(wide) - _exact_maximum(narrow))
        if gain <= extension.needed:
            return None
        # A wrong statement is likelier than an unstated effect that imitates it.
        is_stated = len(problem.doubted) > len(narrow.problem.doubted) and not remedy.group
        gain += DECISIVE / 2 if is_stated else -extension.needed
        return Trial(extension, remedy, wide, gain / narrow.data.count)

    def _try_by_search(self, extension: Extension, remedy: Remedy) -> Trial | None:
        """Search the problem that a remedy's keywords pose."""
        if not (self.search and self.asked):
            return None
        narrow = self.best
        problem = self.asked.widened(remedy.keywords)
        freed = narrow.problem.freed.of_parts("qubit", "detector", "cavity", "pulse", "labels")
        doubted = freed.without([*problem.optional, *problem.free])
        problem = replace(problem, doubted=problem.table.among(doubted)).freeing(freed)
        if not extension.has_other_samples:
            record = replace(problem.record, rebin=narrow.problem.record.rebin)
            free = problem.free.without(problem.free.where("rebin"))
            problem = replace(problem, record=record, free=free)
        searched = self.search(problem)
        if searched.refusal and not self.refusal:
            return None
        if extension.has_other_samples:
            d = _diagnose(searched.candidate)
            left = [*searched.hiding, *carrier.propose(d), *delay.propose(d)]
            is_left = any(x.code == extension.code or x.is_misfit for x in left)
            if is_left or not d.is_exact:
                return None
            return Trial(extension, remedy, searched.candidate, extension.gain, searched)
        cavity = searched.candidate.model.setup.cavity
        is_new = cavity and not narrow.model.setup.cavity
        if cavity and is_new and cavity.linewidth * problem.record.dt > _FASTEST_CAVITY:
            return None
        wide = _with_noise_of(searched.candidate, narrow)
        order = max(narrow.model.history, wide.model.history)
        wider, narrower = (_bic_per_sample(x, wide, narrow.problem, order) for x in (wide, narrow))
        gain = wider - narrower
        if searched.hiding or gain < max(
            _KEPT * extension.gain, extension.needed / wide.data.count
        ):
            return None
        return Trial(extension, remedy, wide, gain, searched)

    def _try(self, extension: Extension) -> Trial | None:
        """Fit each remedy, and give the likeliest that wins."""
        trials: list[Trial] = []
        for remedy in extension.remedies:
            if remedy.start and trials:  # the cheaper start comes first
                continue
            self.best = self.best.converged()
            fit = self._try_from_start if remedy.start else self._try_by_search
            with suppress(InputError):  # this setup cannot have it, or it leaves no qubit
                if trial := fit(extension, remedy):
                    trials.append(trial)
        if not trials:
            return None
        # A noise can imitate a sweep, but it knows less of each shot.
        best, *others = sorted(trials, key=lambda trial: (not trial.searched, -trial.gain))
        near = best.gain - extension.needed / self.best.data.count
        return best._replace(ties=tuple(x.remedy for x in others if x.searched and x.gain > near))

    def _find_winner(self, proposals: list[Extension], refused: set[str]) -> Trial | None:
        """Fit the leading proposals. A misfit that has no model hides the far smaller faults."""
        trials: dict[str, Trial] = {}
        floor = 0.0
        for extension in sorted(proposals, key=_urgency, reverse=True):
            is_beaten = any(_outdoes(trial, extension) for trial in trials.values())
            if is_beaten or len(trials) == _LEADING or extension.name in trials:
                continue
            if extension.code and extension.gain < floor:
                continue
            if extension.name not in refused and (trial := self._try(extension)):
                trials[extension.name] = trial
                continue
            if extension.remedies:
                refused.add(extension.name)
            if extension.is_misfit and extension.code not in _OVERLAPPING:
                floor = max(floor, extension.gain / _BEHIND)
            if extension.code == "crosstalk" and extension.harm >= 1:
                floor = max(floor, extension.gain)  # fast noise on all offsets would imitate it
        standing = (x for x in trials.values() if x.gain >= floor or not x.extension.code)
        return max(standing, key=lambda trial: trial.gain, default=None)

    def _complete_trial(self, trial: Trial) -> Candidate:
        """Take a winner to its maximum on the whole excerpt, without what only imitated it."""
        wide = trial.wide
        if not trial.searched:
            start = terms.with_open_levels(*wide.posed)
            if wide.data is not self.best.data or start != wide.model:
                wide = self.best.refitted(wide.problem, start, tolerance=ROUGH)
        if self.best.model.order and (trial.remedy.group or wide.model.has_locked_hum):
            start = noise.with_best_orders(wide.model, wide.problem.free, wide.excerpt, wide.data)
            wide = wide.refitted(wide.problem, start, tolerance=ROUGH)
        if wide.model.has_locked_hum:  # it may have passed for the qubit, and so chosen the signs
            start, _ = signs.choose_signs(wide.model, wide.problem, wide.excerpt, wide.data)
            wide = wide.refitted(wide.problem, start, tolerance=ROUGH)
        return wide.pruned()

    def _adopt(self, trial: Trial) -> bool:
        """Go on from a winner, unless it is a fault that does next to no harm."""
        narrow = self.best
        extension = trial.extension
        is_partial = not trial.searched and trial.wide.data is not narrow.data
        wide = self._complete_trial(trial) if is_partial else trial.wide
        if extension.seen:
            is_new_hum = wide.model.has_locked_hum and not narrow.model.has_locked_hum
            is_known = extension.has_other_samples or is_new_hum
            size = extension.harm if is_known else _harm(narrow, wide)
            trial = trial._replace(harm=size)
            if size < harm.SLIGHT:
                self.harmless.append(trial)
                return False
        wide = wide if is_partial else self._complete_trial(trial)
        trial = trial._replace(wide=wide)
        problem = narrow.problem
        is_allowed = problem.adopts and not problem.blocking(trial.remedy.names)
        is_adopted = self.may_adopt and (is_allowed or not extension.seen)
        self.winners.append(trial._replace(is_adopted=is_adopted))
        self.best = wide
        self._arena = None
        if trial.searched and self.asked:
            self.asked = self.asked.widened(trial.remedy.keywords)
            self.searched = trial.searched._replace(doubts=self.searched.doubts)
        if is_adopted:
            self.kept = wide
            self.searched = trial.searched or self.searched
        return True

    @property
    def may_adopt(self) -> bool:
        """Tell whether no winner has had to be left out, on which the later ones would build."""
        return all(trial.is_adopted for trial in self.winners)

    def run(self, thorough: bool = True) -> None:
        """Go on until nothing wins. Unless it is `thorough`, only defaults are in question."""
        refused: set[str] = set()
        is_due = thorough  # the present model has yet to be searched for faults
        with progress.task("Comparing wider models", _ROUNDS) as advance:
            for _ in range(_ROUNDS):
                proposals = [] if self.searched.hiding else self._propose_values(thorough)
                promises = [x.gain for x in proposals if not x.code and x.name not in refused]
                if is_due and max(promises, default=0) * self.best.data.count < _AMPLE:
                    proposals += self._propose_faults()
                    is_due = False
                while (trial := self._find_winner(proposals, refused)) and not self._adopt(trial):
                    refused.add(trial.extension.name)
                advance(1)
                if not (trial or is_due):
                    break
                if not trial:
                    continue
                if trial.remedy.group and not self.may_adopt:  # later trials would be costly
                    self.diagnostics = _diagnose(self.best, bool(self.search))
                    self.unexplained = []
                    break
                extension = trial.extension
                waiting = {x.name for x in proposals if x.code and x.remedies}
                waiting -= refused | ({extension.name} if not extension.seen else set())
                if thorough and (waiting or trial.gain * self.best.data.count > DECISIVE):
                    is_due = True
                    self.diagnostics = None
                if extension.seen or extension.code == "contradicted":
                    refused.clear()
                    self.harmless.clear()
                elif not trial.remedy.group:  # once it is dropped again, it stays so
                    refused.add(extension.name)
            if is_due:
                self._propose_faults()
        if self.may_adopt:
            self.kept = self.best
        settled = {trial.extension.name for trial in self.harmless}
        self.unexplained = [x for x in self.unexplained if x.name not in settled]

    def as_stated(self) -> Candidate:
        """Give the adopted model, with every stated value put back."""
        doubted = list(self.kept.problem.doubted)
        return self.kept.holding(doubted) if doubted else self.kept.converged()
