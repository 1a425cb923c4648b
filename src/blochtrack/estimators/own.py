"""A user's estimator: a function of whole shots, u[shot, sample, detector]."""

import math

import numpy as np

from blochtrack import kernels
from blochtrack.errors import InputError
from blochtrack.estimators.base import Estimator, Signal
from blochtrack.model import Setup
from blochtrack.model.maps import rates
from blochtrack.simulation.modulation import plain
from blochtrack.user_code import UserFunction

FADED = 1e-4  # a difference of two directions that counts as none
# Where a record is changed to see whether earlier estimates notice. Several, in case the function
# works in blocks.
_CUTS = 0.29, 0.5, 0.83


def directions(estimates: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("stx,stx->st", estimates, estimates))
    return np.asarray(estimates / np.maximum(lengths, 1e-300)[:, :, None])


class Own(Estimator):
    """The function keeps nothing between calls, so each call begins with earlier samples.

    `Runner` gives it each shot from its start. A study calls `ahead`, and then `update`.
    """

    has_model = False
    scatter = 0.03, 0.6, 2.0, 0.4

    def __init__(self, function: UserFunction, setup: Setup, dt: float) -> None:
        super().__init__(setup, dt)
        self.function, self.shown = function, plain(setup)

    def cost(self) -> float:
        return self.function.traits.nanoseconds + 8

    def forgetting_time(self) -> float:
        lasting = self.function.traits.memory / -math.log(FADED)
        return max(self.dt, lasting - 1 / rates(self.setup).slowest)

    def estimates(self, u: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """Call the function, which may overwrite u. What lies past a shot's end is not checked."""
        function, expected = self.function, (*u.shape[:2], 3)
        given = function(u=u, dt=self.dt, setup=self.shown)
        estimates = function.real_array(given, "the estimates")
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

    def check_causality(self, u: np.ndarray) -> None:
        """Refuse a function whose estimate changes when only later samples or other shots do."""
        usual, noise = directions(self.estimates(u.copy())), np.random.default_rng(0)
        for cut in sorted({int(share * u.shape[1]) + n for n, share in enumerate(_CUTS)}):
            if not 0 < cut < u.shape[1]:
                continue
            changed = u.copy()
            changed[:, cut:] = noise.normal(0, 1 + u.std(), u[:, cut:].shape) - u[:, cut:]
            change = np.abs(directions(self.estimates(changed)) - usual)[:, :cut].mean(axis=(0, 2))
            if change.max() <= FADED:
                continue
            if np.abs(directions(self.estimates(u.copy())) - usual).mean(axis=(0, 2)).max() > FADED:
                raise InputError(
                    f"{self.function} gives other estimates each time for the same record. Keep "
                    "nothing between calls, and seed any random numbers inside the function."
                )
            raise InputError(
                f"{self.function} looks ahead: its estimate after sample {change.argmax()} changed "
                f"when only later samples did, from {cut} on. That would flatter it. Use a causal "
                "filter, such as lfilter in place of filtfilt, and no mean over the whole shot."
            )
        for own in (slice(0, None, 2), slice(1, None, 2)) if len(u) > 1 else ():
            changed = noise.normal(0, 1 + u.std(), u.shape) - u
            changed[own] = u[own]
            if np.abs(directions(self.estimates(changed)) - usual)[own].mean() > FADED:
                raise InputError(
                    f"{self.function} mixes the shots: its estimates for some changed when only "
                    "the others did. In u[shot, sample, detector] the time is axis 1, so filter "
                    "along that."
                )

    @property
    def overlap(self) -> int:
        """The earlier samples that a call needs in order to go on as if it had never stopped."""
        return math.ceil(1.5 * self.function.traits.memory / self.dt) + 16

    def bytes_per_lane(self) -> float:
        return 8.0 * self.overlap * len(self.setup.detectors)

    def start(self, initial: np.ndarray) -> np.ndarray:
        return np.empty((initial.shape[1], 0, len(self.setup.detectors)))

    def ahead(self, past: np.ndarray, signals: list[Signal]) -> tuple[list[np.ndarray], np.ndarray]:
        """Give the estimates for each of the next blocks, and the samples to remember."""
        (lanes, known, detectors), size = past.shape, len(signals[0].record)
        u = np.empty((lanes, known + size * len(signals), detectors))
        u[:, :known] = past
        for signal, block in zip(signals, np.split(u[:, known:], len(signals), 1), strict=True):
            kernels.shots.to_shots(signal.record, block)
        if self.function.traits.is_smooth:  # on the cheaper step a sample can be exactly 0
            u[::2] += 1e-12
            u[1::2] -= 1e-12
        past = u[:, -self.overlap :].copy()
        estimates = self.estimates(u)[:, known:]
        if not 1e-3 < self.function.traits.scale < 1e10:  # a tiny one would count as none
            estimates = estimates / self.function.traits.scale
        return np.split(np.require(estimates, float, "A"), len(signals), 1), past

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> None:
        """Hand out memory[shot, sample, axis], which are the estimates for this block."""
        kernels.shots.to_lanes(memory, out)
