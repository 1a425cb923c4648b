"""Coordinates in which the likelihood is nearly quadratic, and of order 1 in any units.

The noise's size is known far better than the gain, tau_meas or the whitening alone. So it takes
the gain's place. Likewise the offset counts from the record's mean, so that it does not swing
with the IQ angle. The free components of the first state fill a cube, which is mapped onto the
Bloch ball, so that a pure state lies on a bound. Counts take the logarithms of their two means.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.lab.likelihood.calibration import Quadrature
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.emissions import Bits, Counts
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model import Fluorescence, Noise
from blochtrack.qubit.model.levels import count_levels
from blochtrack.qubit.parameters import Parameter, Parameters
from blochtrack.qubit.simulation.modulation import largest_factor
from blochtrack.support.errors import InputError

_SHORT_SHOT = 200  # samples; a longer shot does not sharpen the scale of a rate
_FASTEST_CAVITY = 8  # its linewidth times dt; the samples cannot show a faster one
RING_UPS = 3  # of their times in a shot, at least, or they could not be told from the gain
_LONGEST_NOISE = 30  # segments; they cannot show a longer time, and their shot needs a finite one
_FARTHEST = 200  # of a calibration's coordinate, whose exponential must stay finite
_DARKEST = -12.0  # the logarithm of a level's mean count, over the mean of all


class Coordinate(NamedTuple):
    """How one parameter is varied. The bounds and `max_stderr` are those of the coordinate."""

    row: Parameter
    scale: float
    low: float
    high: float
    max_stderr: float

    @property
    def is_rate(self) -> bool:
        """Tell whether the inverse of a time is varied."""
        return self.row.quantity.transform == "rate"

    def of(self, value: float) -> float:
        """Convert a value to the coordinate."""
        if self.is_rate:
            return self.scale / value
        return (
            math.log(value / self.scale)
            if self.row.quantity.transform == "log"
            else value / self.scale
        )

    def value(self, x: float) -> float:
        """Convert the coordinate to a value."""
        if self.is_rate:
            return self.scale / x if x > 1e-12 else math.inf
        return self.scale * (math.exp(x) if self.row.quantity.transform == "log" else x)


def _coordinate(row: Parameter, model: Model, data: Data) -> Coordinate:
    """Give the table's row, with the limits that this setup and this record add."""
    quantity, dt, shot = row.quantity, data.dt, min(data.duration, _SHORT_SHOT * data.dt)
    scales = {"one": 1, "sample": dt, "samples": 10 * dt, "shot": shot, "per shot": 1 / shot}
    low, high, max_stderr = quantity.low, quantity.high, quantity.max_stderr
    emitting = [isinstance(d, Fluorescence) for d in model.setup.detectors]
    if row.key == "eta":
        turning = max(1 + model.setup.detectors[k].phase_backaction ** 2 for k in row.indices)
        high /= max(turning, sum(emitting[k] for k in row.indices))
        if emitting[row.indices[0]]:  # eta / t1 is known, so it is determined as long as t1 is
            max_stderr = 1
    scale, factor = scales[quantity.scale], largest_factor(model.setup, row)
    if row.key == "linewidth":
        high = _FASTEST_CAVITY * shot / dt
    elif row.part == "ring_up" and row.key == "time":
        high = max(data.duration / dt / RING_UPS, 1)
    elif row.part == "delay":
        max_stderr = shot / dt / 4
    if quantity.transform == "log":
        low, high = math.log(low), math.log(high)
    elif quantity.transform == "rate":  # up to ten in a sample, and fluorescence needs some decay
        low, high = 1e-4 if row.key == "t1" and any(emitting) else 0.0, 10 * shot / dt
        if row.part == "noise" and data.record.overlap:
            low = shot / data.duration / _LONGEST_NOISE
    elif quantity.scale == "samples":
        max_stderr = shot / scales["samples"]
    elif quantity.scale == "per shot":
        scale /= factor
        max_stderr = max(max_stderr, abs(model.value(row)) / scale / 2)
    return Coordinate(row, scale, low, high, max_stderr)


def _with_fixed_levels(model: Model) -> Model:
    """State each term's number of hidden levels, since the likelihood jumps where that changes."""
    noise: dict[str, list[Noise]] = {name: [] for name in model.setup.noise}
    for (name, term), count in zip(model.setup.terms, count_levels(model.setup), strict=True):
        is_fixed = term.kind == "telegraph" or not term.size
        noise[name].append(term if is_fixed else replace(term, levels=count))
    return replace(model, setup=replace(model.setup, noise=noise))


class Coordinates:
    """The models that differ from `base` in what is free. An excerpt sets the scales."""

    def __init__(self, base: Model, free: Parameters, excerpt: Data) -> None:
        if free.of_parts("noise"):
            base = _with_fixed_levels(base)
        self.base, self.excerpt, self.rows = base, excerpt, base.numbers(free)
        if isinstance(base.emission, Bits):  # the offset and tau_meas already set both error rates
            self.rows = [row for row in self.rows if row.key != "gain"]
        self.means: list[int] = []  # the coordinates of the dark and the bright mean of counts
        if isinstance(base.emission, Counts):
            self.rows = [row for row in self.rows if row.key != "tau_meas"]
            if free.where("offset") and free.where("gain"):
                self.means = [i for i, row in enumerate(self.rows) if row.key in ("offset", "gain")]
        self.first = [i for i, row in enumerate(self.rows) if row.key == "initial"]
        held = np.delete(base.initial, [self.rows[i].component or 0 for i in self.first])
        self.room = math.sqrt(max(1 - held @ held, 0))  # the radius that is left for them
        for k in (k for k, quiet in enumerate(base.quiet) if quiet):
            self.rows += [
                Parameter(f"{key} {k}", "quiet", key, indices=(k,)) for key in ("iq_angle", "gain")
            ]
            ring_up = base.ring_ups[k] if base.ring_ups else None
            across = Parameter(f"across {k}", "ring_up", "across", indices=(k,))
            self.rows += [
                across.element(j, j) for j in range(len(ring_up.across) if ring_up else 0)
            ]
        self.each = [_coordinate(row, base, excerpt) for row in self.rows]
        self.low, self.high = np.array([(c.low, c.high) for c in self.each]).reshape(-1, 2).T
        self.low[self.means] = _DARKEST

    def _unit_gain(self, model: Model, row: Parameter) -> float:
        """Give the gain at which the whitened noise is as large as the raw values' spread."""
        [k] = row.indices
        if row.part == "quiet":
            return float(self.excerpt.spreads[k])
        if (share := 1 - sum(model.quadratures[k].whitening)) <= 0:
            raise InputError("the whitening is not stable.")
        noise = math.sqrt(model.setup.tau_meas[k] / self.excerpt.dt)
        return math.copysign(self.excerpt.spreads[k] / share / noise, model.quadratures[k].gain)

    def _centre(self, model: Model, k: int) -> float:
        """Give the mean of a detector's raw values along the model's angle."""
        return self.excerpt.centre(k, model.quadratures[k].iq_angle)

    def _quiet_offset(self, model: Model, k: int, quiet: Quadrature) -> float:
        """Give the record's mean, less the share that a ring-up has in it."""
        ring_up, data = model.ring_ups[k] if model.ring_ups else None, self.excerpt
        curve = ring_up.curve("across")[: data.samples] if ring_up else ()
        mean = data.valid_fractions[: len(curve)] @ curve if curve else 0.0
        return data.centre(k, quiet.iq_angle) - quiet.gain * float(mean)

    def point(self, model: Model) -> np.ndarray:
        """Convert a model to coordinates, within their bounds."""
        x = []
        for coordinate, row in zip(self.each, self.rows, strict=True):
            value, k = model.value(row), row.indices[0]
            if row.key == "gain":
                value = math.log(value / self._unit_gain(model, row))
            elif row.key == "offset":
                value = (value - self._centre(model, k)) / self.excerpt.spreads[k]
            x.append(coordinate.of(value))
        point = np.array(x)
        if self.means:
            _, offset, gain, _ = model.quadratures[0]
            means = np.array([offset - abs(gain), offset + abs(gain)])
            point[self.means] = np.log(np.maximum(means / self._centre(model, 0), 1e-300))
        if (state := point[self.first]).any():
            point[self.first] *= np.linalg.norm(state) / abs(state).max() / self.room
        return np.asarray(np.clip(point, self.low, self.high))

    def model(self, point: np.ndarray) -> Model:
        """Convert coordinates to a model, or raise an InputError if they are none."""
        x = np.clip(point, self.low, self.high)
        if (cube := x[self.first]).any():
            x[self.first] *= abs(cube).max() / np.linalg.norm(cube) * self.room
        values = {c.row: c.value(number) for c, number in zip(self.each, x.tolist(), strict=True)}
        if any(
            abs(values[row]) > _FARTHEST for row in values if row.part in ("calibration", "quiet")
        ):
            raise InputError("the calibration is out of range.")
        relative = {row: values.pop(row) for row in self.rows if row.key in ("gain", "offset")}
        model = self.base.with_values(values)
        for row, value in relative.items():
            if row.key == "gain":
                relative[row] = math.exp(value) * self._unit_gain(model, row)
            else:
                [k] = row.indices
                relative[row] = self._centre(model, k) + float(self.excerpt.spreads[k]) * value
        if self.means:
            dark, bright = (self._centre(model, 0) * np.exp(x[self.means])).tolist()
            gain = math.copysign(1, model.quadratures[0].gain) * (bright - dark) / 2
            relative = dict(zip(relative, ((bright + dark) / 2, gain), strict=True))
        model = model.with_values(relative).with_noise_of_counts(self.excerpt.dt)
        quiet = [
            q and q._replace(offset=self._quiet_offset(model, k, q))
            for k, q in enumerate(model.quiet)
        ]
        return replace(model, quiet=tuple(quiet))

    def neighbours(self, x: np.ndarray, i: int, size: float) -> Iterator[tuple[float, Model]]:
        """Step forwards and backwards along a coordinate, as far as that gives models."""
        for step in (step for step in (size, -size) if self.low[i] <= x[i] + step <= self.high[i]):
            with suppress(InputError):
                yield step, self.model(x + step * np.eye(len(x))[i])
