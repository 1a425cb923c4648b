"""Coordinates in which the likelihood is nearly quadratic, and of order 1 in any units.

The noise's size is known far better than the gain, tau_meas or the whitening alone. So it takes
the gain's place. Likewise the offset counts from the record's mean, so that it does not swing
with the IQ angle.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack.errors import InputError
from blochtrack.inference.fitting.data import Data
from blochtrack.inference.fitting.trial import Chain, Trial
from blochtrack.model import Fluorescence


class Coordinate(NamedTuple):
    name: str
    form: str = "linear"  # or the "log" of the value, or its "rate"
    unit: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    vague: float = 1.0  # an error beyond it leaves the parameter undetermined

    def of(self, value: float) -> float:
        if self.form == "rate":
            return self.unit / value
        return math.log(value / self.unit) if self.form == "log" else value / self.unit

    def value(self, x: float) -> float:
        if self.form == "rate":
            return self.unit / x if x > 1e-12 else math.inf
        return self.unit * (math.exp(x) if self.form == "log" else x)


def _physical(name: str, trial: Trial, dt: float, time: float) -> Coordinate:
    *owner, key = name.split(".")
    if key == "tau_meas":
        return Coordinate(name, "log", dt, math.log(1e-3), math.log(1e7), 0.5)
    if key == "eta":
        detectors = [d for d in trial.setup.detectors if name in ("eta", f"detectors.{d.name}.eta")]
        shares = sum(isinstance(d, Fluorescence) for d in detectors)
        most = 1 / max(shares, *(1 + d.phase_backaction**2 for d in detectors))
        return Coordinate(name, "log", 1.0, math.log(1e-4), math.log(most), 0.5)
    if key in ("t1", "t_phi"):
        emits = key == "t1" and any(isinstance(d, Fluorescence) for d in trial.setup.detectors)
        return Coordinate(name, "rate", time, 1e-4 * emits, 10 * time / dt, math.inf)
    if key == "excited_population":
        return Coordinate(name, low=0.0, high=1.0, vague=0.25)
    if key in ("start", "stop"):
        return Coordinate(name, unit=10 * dt, vague=time / dt / 10)
    if owner[-1:] == ["rabi"]:
        return Coordinate(name, unit=1 / time, vague=max(1, time * abs(trial.physical()[name]) / 2))
    return (
        Coordinate(name, low=-1.0, high=1.0, vague=0.5)
        if owner == ["initial"]
        else Coordinate(name)
    )


class Space:
    """The trials that differ from `base` in what is free."""

    def __init__(self, base: Trial, free: Sequence[str], small: Data) -> None:
        self.base, self.free, self.dt = base, free, small.dt
        self.centres, self.spreads = small.moments
        time, known = min(small.duration, 200 * small.dt), base.physical()
        self.physical = [_physical(name, base, small.dt, time) for name in free if name in known]
        self.coordinates = list(self.physical)
        for name, chain, quiet in zip(base.setup.names, base.chains, base.quiet, strict=True):
            own = [
                f"{key}.{name}" for key in ("iq_angle", "offset", "gain") if f"{key}.{name}" in free
            ]
            own += [
                f"whitening.{name}.{j + 1}"
                for j in range(len(chain.whitening))
                if f"whitening.{name}" in free
            ]
            own += [f"quiet {key}.{name}" for key in ("angle", "gain") if quiet]
            self.coordinates += [Coordinate(key, vague=0.5) for key in own]
        self.names = [coordinate.name for coordinate in self.coordinates]
        self.low, self.high = np.array([(c.low, c.high) for c in self.coordinates]).reshape(-1, 2).T

    def centre(self, k: int, angle: float) -> float:
        return float((self.centres[k] * cmath.exp(-1j * angle)).real)

    def _unit_gain(self, trial: Trial, k: int, chain: Chain) -> float:
        """The gain at which the whitened noise is as large as the raw values' spread."""
        if (share := 1 - sum(chain.whitening)) <= 0:
            raise InputError("the whitening is not stable.")
        return float(self.spreads[k] / share / math.sqrt(trial.setup.tau_meas[k] / self.dt))

    def point(self, trial: Trial) -> np.ndarray:
        values = trial.values()
        found = values | {c.name: c.of(values[c.name]) for c in self.physical}
        for k, (name, chain, quiet) in enumerate(
            zip(trial.setup.names, trial.chains, trial.quiet, strict=True)
        ):
            found[f"offset.{name}"] = (chain.offset - self.centre(k, chain.angle)) / self.spreads[k]
            found[f"gain.{name}"] = math.log(abs(chain.gain) / self._unit_gain(trial, k, chain))
            if quiet:
                found |= {
                    f"quiet angle.{name}": quiet.angle,
                    f"quiet gain.{name}": math.log(quiet.gain / self.spreads[k]),
                }
        return np.asarray(np.clip([found[name] for name in self.names], self.low, self.high))

    def trial(self, point: np.ndarray) -> Trial:
        """It raises an InputError for a point that is no model."""
        if np.abs(point[len(self.physical) :]).max(initial=0) > 200:
            raise InputError("the calibration is out of range.")
        x = dict(zip(self.names, np.clip(point, self.low, self.high).tolist(), strict=True))
        trial = self.base.with_values({c.name: c.value(x[c.name]) for c in self.physical})
        chains, quiets = [], []
        for k, (name, chain, quiet) in enumerate(
            zip(trial.setup.names, trial.chains, trial.quiet, strict=True)
        ):
            whitening = tuple(
                x.get(f"whitening.{name}.{j}", a) for j, a in enumerate(chain.whitening, 1)
            )
            chain = chain._replace(
                angle=x.get(f"iq_angle.{name}", chain.angle), whitening=whitening
            )
            if f"offset.{name}" in x:
                chain = chain._replace(
                    offset=self.centre(k, chain.angle)
                    + float(self.spreads[k]) * x[f"offset.{name}"]
                )
            if f"gain.{name}" in x:
                size = math.exp(x[f"gain.{name}"]) * self._unit_gain(trial, k, chain)
                chain = chain._replace(gain=math.copysign(size, chain.gain))
            if quiet:
                angle, gain = (
                    x[f"quiet angle.{name}"],
                    float(self.spreads[k]) * math.exp(x[f"quiet gain.{name}"]),
                )
                quiet = quiet._replace(angle=angle, offset=self.centre(k, angle), gain=gain)
            chains.append(chain)
            quiets.append(quiet)
        return replace(trial, chains=tuple(chains), quiet=tuple(quiets))
