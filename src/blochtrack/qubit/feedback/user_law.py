"""Calling a user's law when a bin ends, and checking what it returns."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.simulation.modulation import plain
from blochtrack.support import wording
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction

_LARGEST_ANGLE = 1e12  # in a bin; rounding leaves little of a larger one


class Command(NamedTuple):
    """A first axis of the length 1 stands for all shots."""

    drive: np.ndarray  # [shot, 3]
    axes: np.ndarray | None  # [shot, detector, 3], which are unit vectors if they are dispersive


class Caller:
    """A user's law, with the memory and the random numbers of one batch."""

    def __init__(
        self, function: UserFunction, setup: Setup, delta_t: float, rng: np.random.Generator
    ) -> None:
        self.function = function
        self.setup = plain(setup)
        self.delta_t = delta_t
        self.rng = rng
        self.takes_noise = function.takes("noise")
        self.memory: dict[Any, Any] = {}

    def copy_memory(self) -> dict[Any, Any]:
        try:
            return copy.deepcopy(self.memory)
        except (TypeError, RuntimeError, copy.Error) as error:
            raise InputError(
                f"{self.function}: a run goes on with a copy of the law's memory, but that cannot "
                f"be copied ({error}). Keep numbers and arrays in it."
            ) from None

    def __call__(self, e: np.ndarray, u: np.ndarray, t: float, noise: Any) -> Command:
        lasting = {"dt": self.delta_t, "memory": self.memory, "setup": self.setup, "rng": self.rng}
        returned = self.function(e=e, u=u, t=t, noise=noise, **lasting)
        if not isinstance(returned, Mapping):
            return Command(self._check_drive(returned, len(e), t), None)
        for key in returned.keys() - {"drive", "axes"}:
            raise InputError(
                f"{self.function} gave a dict with the key {key!r}. Its keys can be 'drive' and "
                "'axes'. Keep anything else in `memory`."
            )
        drive = self._check_drive(returned.get("drive", (0, 0, 0)), len(e), t)
        axes = returned.get("axes")
        return Command(drive, None if axes is None else self._check_axes(axes, len(e), t))

    def _check_drive(self, value: Any, shots: int, t: float) -> np.ndarray:
        drive = self.function.real_array(value, "the drive")
        if drive.shape not in ((shots, 3), (1, 3), (3,)):
            raise InputError(
                f"{self.function} gave the shape {drive.shape} for the drive of "
                f"{wording.counted(shots, 'shot')}. It must be ({shots}, 3), with x, y and z of Ω "
                "for each shot, or (3,) for all alike."
            )
        drive = drive.reshape(-1, 3)
        limit = _LARGEST_ANGLE / self.delta_t
        if not np.abs(drive).max() < limit:
            unusable = drive[~(np.abs(drive) < limit).all(axis=1)][0]
            raise InputError(
                f"{self.function} gave the drive {unusable.tolist()} at t = {t:g}. A drive cannot "
                "be NaN, infinite or that large. Look for a division by 0 or an overflow, and "
                "return 0 where nothing is known yet."
            )
        return drive

    def _check_axes(self, value: Any, shots: int, t: float) -> np.ndarray:
        axes = self.function.real_array(value, "the axes")
        count = len(self.setup.detectors)
        is_dispersive = np.array([isinstance(d, Detector) for d in self.setup.detectors])
        if not is_dispersive.any():
            raise InputError(
                f"{self.function} gave axes, but only a dispersive detector can be turned, and the "
                "setup has none. Return only the drive."
            )
        shapes = [(shots, count, 3), (1, count, 3), (count, 3)]
        if axes.shape not in ([*shapes, (shots, 3), (3,)] if count == 1 else shapes):
            raise InputError(
                f"{self.function} gave the shape {axes.shape} for the axes of "
                f"{wording.counted(shots, 'shot')}. It must be {shapes[0]}, with x, y and z for "
                f"each shot and detector, or {shapes[2]} for all shots alike."
            )
        axes = axes.reshape(-1, count, 3)
        lengths = np.where(is_dispersive, np.sqrt(np.einsum("skx,skx->sk", axes, axes)), 1.0)
        if not (is_usable := (lengths > 0) & (lengths < np.inf)).all():
            raise InputError(
                f"{self.function} gave the axis {axes[~is_usable][0].tolist()} at t = {t:g}, which "
                "has no direction. Return the detector's usual axis where there is no better one."
            )
        return np.asarray(axes / lengths[..., None])
