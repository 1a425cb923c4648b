"""A user's estimator: a function of whole shots, u[shot, sample, detector]."""

import hashlib
import math

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators.base import Estimator, Signal
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.simulation.modulation import plain
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction

FADED = 1e-4  # a difference of two directions that counts as none
# Where a record is changed to see whether earlier estimates notice. Several, in case the function
# works in blocks.
_CUT_FRACTIONS = 0.29, 0.5, 0.83


def norms(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("stx,stx->st", vectors, vectors)))


def directions(estimates: np.ndarray) -> np.ndarray:
    """Normalise estimates[shot, sample, axis]. A zero stays zero."""
    return np.asarray(estimates / np.maximum(norms(estimates), 1e-300)[:, :, None])


def nudge_off_zero(u: np.ndarray) -> None:
    """Nudge a record of the cheaper step, in which a sample can be exactly 0."""
    u[::2] += 1e-12
    u[1::2] -= 1e-12


def _seed_of(u: np.ndarray) -> int:
    """Key random numbers by the record, so that each batch has fresh ones and a rerun the same.

    Only whether each sample rises counts, which neither a unit nor rounding changes.
    """
    rises = np.packbits(u[:, 1:] > u[:, :-1]) if u.shape[1] > 1 else np.packbits(u > 0)
    return int.from_bytes(hashlib.sha256(rises.tobytes()).digest()[:16])


def _mean_change(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between two sets of directions, after each sample."""
    return np.asarray(np.abs(one - other).mean(axis=(0, 2)))


class UserEstimator(Estimator):
    """The function keeps nothing between calls, so each call begins with earlier samples.

    `Runner` gives it each shot from its start. A study calls `estimate_ahead`, and then `update`.
    """

    has_model = False
    scatter = 0.03, 0.6, 2.0, 0.4

    def __init__(self, function: UserFunction, setup: Setup, dt: float) -> None:
        super().__init__(setup, dt)
        self.function = function
        self.plain_setup = plain(setup)

    def cost(self) -> float:
        return self.function.traits.nanoseconds + 8

    def forgetting_time(self) -> float:
        lasting = self.function.traits.memory / -math.log(FADED)
        return max(self.dt, lasting - 1 / rates(self.setup).slowest)

    @property
    def is_random(self) -> bool:
        return any(parameter.name == "rng" for parameter in self.function.signature())

    def estimates(
        self,
        u: np.ndarray,
        lengths: np.ndarray | None = None,
        rng: np.random.Generator | None = None,
    ) -> np.ndarray:
        """Map u[shot, sample, detector], which may be overwritten, to [shot, sample, axis].

        What lies past a shot's end, at lengths[shot], is not checked.
        """
        function = self.function
        expected = (*u.shape[:2], 3)
        if rng is None and self.is_random:
            rng = np.random.default_rng(_seed_of(u))
        returned = function(u=u, dt=self.dt, setup=self.plain_setup, rng=rng)
        estimates = function.real_array(returned, "the estimates")
        if estimates.shape != expected:
            raise InputError(
                f"{function} gave the shape {estimates.shape} for a record of the shape {u.shape}. "
                f"It must give {expected}: for each shot, x, y and z after each sample."
            )
        flat = estimates.ravel("K")
        if not np.isfinite(np.vdot(flat, flat)):  # the fastest way to look at them all
            is_bad = ~np.isfinite(estimates).all(axis=2)
            if lengths is not None:
                is_bad &= np.arange(expected[1]) < lengths[:, None]
            if is_bad.any():
                sample = int(np.argmax(is_bad.any(axis=0)))
                value = estimates[np.argmax(is_bad[:, sample]), sample].tolist()
                raise InputError(
                    f"{function} gave {value} after sample {sample}, with dt = {self.dt:g}. An "
                    "estimate cannot be NaN or infinite. Look for a division by 0 or an overflow, "
                    "and return 0 where nothing is known yet."
                )
        return estimates

    def directions_for(self, u: np.ndarray, seed: int = 0) -> np.ndarray:
        """Give the estimates' directions with fixed random numbers, so that records compare."""
        return directions(self.estimates(u.copy(), rng=np.random.default_rng(seed)))

    def _draws_alike(self, u: np.ndarray, other: np.ndarray) -> bool:
        """Whether it uses up as many random numbers on both records, as `rng.poisson` does not."""
        generators = np.random.default_rng(0), np.random.default_rng(0)
        for record, rng in zip((u, other), generators, strict=True):
            self.estimates(record.copy(), rng=rng)
        return generators[0].random() == generators[1].random()

    def _depends_on_change(
        self, u: np.ndarray, usual: np.ndarray, changed: np.ndarray, part: tuple[slice, ...]
    ) -> bool:
        """Whether that part of the estimates changes with the rest of the record."""
        change = _mean_change(self.directions_for(changed)[part], usual[part])
        if change.max() <= FADED:
            return False
        if _mean_change(self.directions_for(u), usual).max() > FADED:
            raise InputError(
                f"{self.function} gives other estimates each time for the same record. Keep "
                "nothing between calls. For random numbers, give it the argument `rng`."
            )
        if self._draws_alike(u, changed):
            return True
        # Its random numbers have shifted. So only a change beyond that by another seed counts.
        scatter = _mean_change(self.directions_for(u, 1)[part], usual[part])
        return bool(change.max() > 2 * scatter.max() + FADED)

    def check_causality(self, u: np.ndarray) -> None:
        """Refuse a function whose estimate changes when only later samples or other shots do."""
        usual = self.directions_for(u)
        noise = np.random.default_rng(1)
        for cut in sorted(
            {int(fraction * u.shape[1]) + n for n, fraction in enumerate(_CUT_FRACTIONS)}
        ):
            if not 0 < cut < u.shape[1]:
                continue
            changed = u.copy()
            changed[:, cut:] = noise.normal(0, 1 + u.std(), u[:, cut:].shape) - u[:, cut:]
            if self._depends_on_change(u, usual, changed, np.s_[:, :cut]):
                sample = _mean_change(self.directions_for(changed), usual)[:cut].argmax()
                raise InputError(
                    f"{self.function} looks ahead: its estimate after sample {sample} changed "
                    f"when only later samples did, from {cut} on. That would flatter it. Use a "
                    "causal filter, such as lfilter in place of filtfilt, and no mean over the "
                    "whole shot."
                )
        for shots in (slice(0, None, 2), slice(1, None, 2)) if len(u) > 1 else ():
            changed = noise.normal(0, 1 + u.std(), u.shape) - u
            changed[shots] = u[shots]
            if self._depends_on_change(u, usual, changed, (shots,)):
                raise InputError(
                    f"{self.function} mixes the shots: its estimates for some changed when only "
                    "the others did. In u[shot, sample, detector] the time is axis 1, so filter "
                    "along that."
                )

    def check_for_study(self, u: np.ndarray) -> None:
        """Refuse an acausal function, and one that seeds itself: batches must be independent."""
        self.check_causality(u)
        usual = self.directions_for(u)
        if _mean_change(self.directions_for(u[::-1])[::-1], usual).mean() <= FADED:
            return
        if np.array_equal(self.directions_for(u, 1), usual):
            raise InputError(
                f"{self.function} gives a shot other estimates when the shots are reordered. If it "
                "seeds random numbers, every batch repeats them, and the error would be wrong. "
                "Give it the argument `rng`, and draw from that."
            )

    @property
    def overlap(self) -> int:
        """The earlier samples that a call needs in order to go on as if it had never stopped."""
        return math.ceil(1.5 * self.function.traits.memory / self.dt) + 16

    def bytes_per_lane(self) -> float:
        return 8.0 * self.overlap * len(self.setup.detectors)

    def start(self, initial: np.ndarray) -> np.ndarray:
        return np.empty((initial.shape[1], 0, len(self.setup.detectors)))

    def estimate_ahead(
        self, past: np.ndarray, signals: list[Signal]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Give the estimates for each of the next blocks, and the samples to remember."""
        (lanes, known, detectors) = past.shape
        size = len(signals[0].record)
        u = np.empty((lanes, known + size * len(signals), detectors))
        u[:, :known] = past
        for signal, block in zip(signals, np.split(u[:, known:], len(signals), 1), strict=True):
            kernels.shots.to_shots(signal.record, block)
        if self.function.traits.is_smooth:
            nudge_off_zero(u)
        past = u[:, -self.overlap :].copy()
        estimates = self.estimates(u)[:, known:]
        if not 1e-3 < self.function.traits.scale < 1e10:  # a tiny one would count as none
            estimates = estimates / self.function.traits.scale
        return np.split(np.require(estimates, float, "A"), len(signals), 1), past

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        """Hand out memory[shot, sample, axis], which are the estimates for this block."""
        kernels.shots.to_lanes(memory, out)
