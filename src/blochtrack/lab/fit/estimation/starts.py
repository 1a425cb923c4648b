"""Starting values from the record itself, whatever the units of its values and times."""

import math
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from blochtrack.lab.fit.estimation.noise import burg, highest_order
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.calibration import predictors
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import rank_by_likelihood
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model.timeline import pieces
from blochtrack.qubit.parameters import Parameter, Parameters
from blochtrack.qubit.simulation.modulation import largest_factor, strongest
from blochtrack.qubit.theory.linear import bin_moments
from blochtrack.support.errors import InputError

_POLES = 0.4, 0.65, 0.8, 0.9  # of the one-pole whitenings that are always tried
_FAMILIES = (0,), (1, 2, 3, 4, 5), (6,), (7,)  # white, one pole, two, and as many as stand out
_WHITE, _TWO_POLES, _WHITENINGS = 0, 6, 8
_STANDS_OUT = 0.08  # a last coefficient that is more than the qubit's own correlation
_PHASES = 4  # eighths of a turn to each side, beyond which one duration cannot tell a phase
_COHERENCES = 0.7, 0.3, 0.12, 0.05  # that the unseen dephasing may leave at a shot's end
_ALIAS = 2  # in log-likelihood; of values that do as well as that, the nearest to the guess stands
_GRIDS = {"excited_population": (0.03, 0.2, 0.5), "eta": (0.03, 0.1, 0.3)}


class Start(NamedTuple):
    """What the scans vary. The offset and the gain follow from it."""

    values: dict[Parameter, float]
    turns: tuple[float, ...]  # of each detector's angle; π reverses its sign
    whitening: int


def _spectral_peaks(guess: Model, data: Data) -> list[float]:
    """Find the angular frequencies that stand out in the mean's spectrum or the mean spectrum."""
    peaks = []
    for k, quadrature in enumerate(guess.quadratures):
        spectra = np.fft.rfft(data.centred(k, quadrature.iq_angle), 2 * data.samples)
        power = (np.abs(spectra) ** 2).mean(axis=0)
        level = uniform_filter1d(power, len(power) // 4 + 1, mode="mirror") + 1e-300
        smooth = uniform_filter1d(power, len(power) // 200 + 1, mode="mirror")
        for curve in np.abs(spectra.mean(axis=0)) ** 2 / level, power / level, smooth / level:
            tops = find_peaks(curve)[0]
            peaks += list(tops[np.argsort(-curve[tops])[:1]] * math.pi / data.duration)
    return list(dict.fromkeys(peaks))


def _nearest_alias(model: Model, row: Parameter, problem: Problem) -> float:
    """Move a turn about z by whole cycles in a shot, to the value that is nearest to the guess."""
    record = problem.record
    duration = float(np.median((record.lengths * record.dt + record.unread)[record.lengths > 0]))
    guess = problem.guess.value(row)
    return guess + math.remainder(model.value(row) - guess, math.tau / duration)


def scan_phase_and_dephasing(model: Model, problem: Problem, data: Data) -> Model:
    """Scan what a record of jumps cannot show and its outcomes can: a turn and a dephasing.

    They are scanned together, since at a wrong phase the likeliest qubit has lost its phase. So
    has that of too few shots, and the likelihood is flat there. A larger excerpt scans again.
    """
    if not problem.sees_phase:
        return model
    free, eighths = problem.free.physical, sorted(range(-_PHASES, _PHASES + 1), key=abs)
    grids = {
        row: [problem.guess.value(row) + n * math.pi / 4 / data.duration for n in eighths]
        for row in free.where("rabi")
        if row.component == 2 and row.part == "qubit"
    }
    for row in [*free.where("eta"), *free.where("t_phi")][:1]:
        times = [data.duration / -math.log(share) for share in _COHERENCES]
        etas = [1 / (1 + 2 * min(model.setup.tau_meas) / time) for time in times]
        grids[row] = [model.value(row), *(etas if row.key == "eta" else times)]
    if not grids:
        return model
    aliases = {row: _nearest_alias(model, row, problem) for row in grids if row.key == "rabi"}
    trials = [
        aliases,
        {},
        *(dict(zip(grids, node, strict=True)) for node in product(*grids.values())),
    ]
    ranked = rank_by_likelihood(data, trials, model.with_values, model.history)
    likely = [trial for total, trial in ranked if total > ranked[0][0] - _ALIAS]
    return model.with_values(min(likely, key=trials.index, default={}))


class Starts:
    """Scans over each free parameter in turn."""

    def __init__(self, guess: Model, free: Parameters, data: Data) -> None:
        self.guess, self.free, self.data = guess, free, data
        self.taus, detectors = list(free.where("tau_meas")), range(len(guess.quadratures))
        self.spreads = [burg(data, k, guess.quadratures[k].iq_angle, 0)[0].gain for k in detectors]
        self.whitenings = [self._whitenings(k) for k in detectors]
        self.order = max(guess.history, *(len(a) for choices in self.whitenings for a in choices))
        self.turns = self._turns()

    def _whitenings(self, k: int) -> list[tuple[float, ...]]:
        """List the whitenings to start from, as `_FAMILIES` counts them.

        An autoregression of the raw values takes the qubit for noise too, the more so the higher
        its order and the stronger the signal. So weaker ones are tried beside it.
        """
        angle, _, _, whitening = self.guess.quadratures[k]
        if not self.free.where("whitening", k):
            return [whitening] * _WHITENINGS
        orders = [q.whitening for q in burg(self.data, k, angle, min(highest_order(self.data), 8))]
        longest = next((a for a in orders[:0:-1] if abs(a[-1]) > _STANDS_OUT), ())
        weaker = [(pole,) if len(orders) > 1 else () for pole in _POLES]
        return [(), *weaker, orders[:2][-1], orders[:3][-1], longest]

    def _turns(self) -> list[tuple[float, ...]]:
        """List the combinations of the detectors' signs or angles to try."""
        free, count = self.free, len(self.guess.quadratures)
        if self.data.record.shares_channel and free.where("iq_angle", 0):
            return [
                (n * math.pi / 2, (n + hand) * math.pi / 2) for n in range(4) for hand in (1, -1)
            ]
        signed = [free.where("gain", k) or free.where("iq_angle", k) for k in range(count)]
        every = product(*((0.0, math.pi) if rows else (0.0,) for rows in signed))
        return [turns for turns in every if count <= 3 or np.count_nonzero(turns) in (0, 1, count)]

    def model(self, start: Start) -> Model:
        """Give the start's model, with the mean and the variance of the raw values."""
        model, data, free = self.guess.with_values(start.values), self.data, self.free
        first = np.append(data.record.initial(model.initial)[data.shots[0]].mean(axis=0), 1)
        with np.errstate(all="ignore"):
            moments = bin_moments(pieces(strongest(model.setup), 0.0, data.duration), data.duration)
        for k, (turn, tau) in enumerate(zip(start.turns, model.setup.tau_meas, strict=True)):
            (angle, offset, gain, _), a = model.quadratures[k], self.whitenings[k][start.whitening]
            if free.where("iq_angle", k):
                angle, turn = turn if data.record.shares_channel else angle + turn, 0
            if free.where("gain", k):
                passed = (1 - sum(a)) ** 2 / math.prod(1 - b[-1] ** 2 for b in predictors(a)[1:])
                gain = math.cos(turn) * self.spreads[k] / math.sqrt(1 + passed * tau / data.dt)
            if free.where("offset", k):
                mean = moments.first[k, 3] @ first * math.sqrt(tau / data.duration)
                offset = data.centre(k, angle) - gain * float(np.nan_to_num(mean).clip(-1, 1))
            model = model.with_quadrature(k, iq_angle=angle, offset=offset, gain=gain, whitening=a)
        return model

    def _drives(self, row: Parameter, now: float) -> list[float]:
        """List values for a drive's component: from the spectrum, on a grid, and near the guess."""
        dt = self.data.dt
        duration = self.data.duration
        factor = largest_factor(self.guess.setup, row)
        guess = abs(self.guess.value(row)) * factor
        if row.part == "pulse":
            pulse = self.guess.setup.pulses[row.indices[0]]
            duration = max(min(pulse.stop - pulse.start, duration), dt)
            sizes = list(np.arange(1, 9) * math.pi / 4 / duration)
        else:
            others = sum(rabi**2 for rabi in self.guess.setup.rabi) - guess**2
            peaks = _spectral_peaks(self.guess, self.data)
            sizes = [math.sqrt(peak**2 - others) for peak in peaks if peak**2 > others]
            sizes += list(np.geomspace(1 / duration, 1 / dt, 8))
        if 0 < guess * dt < math.pi:
            sizes += list(
                guess * np.linspace(0.5, 1.6, min(math.ceil(0.7 * guess * duration) + 3, 40))
            )
        elif factor != 1:  # a sweep has no one peak
            sizes += list(np.geomspace(1 / duration, 1 / dt, 24))
        signs = (1, -1) if len(self.turns) == 1 or not guess else (1,)
        return [sign * math.copysign(size, now) / factor for sign in signs for size in sizes]

    def _grid(self, row: Parameter, now: float) -> list[float]:
        """List the values to try for one parameter."""
        if row.quantity.transform == "rate":
            return list(np.geomspace(4 * self.data.dt, 10 * self.data.duration, 6).tolist())
        return self._drives(row, now) if row.key == "rabi" else list(_GRIDS.get(row.key, ()))

    def _scan(self, starts: Iterable[Start]) -> list[Start]:
        """Sort starts by their likelihood, the likeliest first."""
        if not (ranked := rank_by_likelihood(self.data, starts, self.model, self.order)):
            raise InputError(
                f"no setup near the guess suits samples of the width {self.data.dt:g}. Check that "
                "all times are in one unit."
            )
        return [start for _, start in ranked]

    def _first(self) -> Start:
        """Give the guess, where it suits the record's time scales."""
        dt, duration = self.data.dt, self.data.duration
        values = {row: self.guess.value(row) for row in self.free.physical}
        for row, value in values.items():
            if row.key == "tau_meas" and not dt / 20 < value < 30 * duration:
                values[row] = 2 * math.sqrt(dt * min(duration, 400 * dt))
            elif row.key == "t1" and value <= dt:
                values[row] = duration
            elif (
                row.group == "rabi"
                and abs(value) * largest_factor(self.guess.setup, row) * dt > math.pi
            ):
                values[row] = 0.0
        return Start(values, self.turns[0], _TWO_POLES)

    def _best_values(self, start: Start, with_signs: bool) -> Start:
        """Scan each parameter but tau_meas, and a drive perhaps together with the signs."""
        for row in self.free.physical.without(self.taus):
            if grid := self._grid(row, start.values[row]):
                turns = self.turns if row.key == "rabi" and with_signs else [start.turns]
                values = [start.values | {row: value} for value in (start.values[row], *grid)]
                start = self._scan(Start(v, t, start.whitening) for v in values for t in turns)[0]
        return self._scan(start._replace(turns=turns) for turns in self.turns)[0]

    def _scan_noise(self, start: Start, whitenings: Iterable[int]) -> list[Start]:
        """Scan tau_meas together with the whitening."""
        dt = self.data.dt
        distinct = {tuple(choices[i] for choices in self.whitenings): i for i in whitenings}
        grid = np.geomspace(dt / 20, min(2 * self.data.duration, 3000 * dt), 10 if self.taus else 1)
        values = [start.values | dict.fromkeys(self.taus, tau) for tau in grid.tolist()]
        return self._scan(Start(v, start.turns, i) for v in values for i in distinct.values())

    def best(self) -> list[Model]:
        """Give the best start with each family of whitenings, the likeliest first."""
        start = self._best_values(self._first(), with_signs=True)
        if len(self.taus) < len(self.free.physical):
            start = self._scan_noise(start, (_TWO_POLES, _WHITE))[0]
        ranked = self._scan_noise(
            self._best_values(start, with_signs=False), reversed(range(_WHITENINGS))
        )
        firsts = {next((i for i, s in enumerate(ranked) if s.whitening in f), 0) for f in _FAMILIES}
        return [self.model(ranked[i]) for i in sorted(firsts)]
