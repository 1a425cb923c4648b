"""A model of a record: the qubit's dynamics, the emission, and nuisance terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from blochtrack.lab.likelihood.calibration import Calibration, Quadrature, predictors
from blochtrack.lab.likelihood.emissions import Counts, Emission, Gaussian, Scale
from blochtrack.lab.likelihood.ring_up import RingUp
from blochtrack.lab.records.record import Record
from blochtrack.qubit.model import Setup
from blochtrack.qubit.parameters import (
    RING_UP_TIME,
    Parameter,
    Parameters,
    update_fields,
    with_noise_values,
)
from blochtrack.qubit.simulation.modulation import envelopes_of, with_envelopes
from blochtrack.support import checks


class Labels(NamedTuple):
    """The probabilities that what is known of a shot's two ends is wrong."""

    preparation_error: float = 0.0
    outcome_error: float = 0.0  # the mean of those for a true +1 and a true -1
    outcome_asymmetry: float = 0.0  # their difference over their sum

    @classmethod
    def of(cls, record: Record) -> Self:
        """Read the probabilities that a record states."""
        up, down = record.outcome_error[0], record.outcome_error[-1]
        return cls(record.preparation_error, (up + down) / 2, (up - down) / (up + down or 1))

    def applied_to(self, record: Record) -> Record:
        """Give the record these probabilities."""
        if self == Labels.of(record):
            return record
        probabilities = [
            self.outcome_error * (1 + sign * self.outcome_asymmetry) for sign in (1, -1)
        ]
        return replace(
            record,
            preparation_error=self.preparation_error,
            outcome_error=tuple(dict.fromkeys(probabilities)),
        )


_PLAIN, _RIGHT = Gaussian(), Labels()
_TAU_MEAS = Parameter("tau_meas", "detector", "tau_meas")  # of the only detector


@dataclass(frozen=True)
class Model:
    """Where the IQ angle is fitted, the `quiet` quadrature without signal counts as plain noise.

    Otherwise the angle would turn to wherever the values spread least.
    """

    setup: Setup
    initial: checks.Vector
    quadratures: tuple[Quadrature, ...]
    quiet: tuple[Quadrature | None, ...]
    baselines: tuple[tuple[float, ...], ...] = ()
    ring_ups: tuple[RingUp | None, ...] = ()  # where they are fitted, they set those and envelopes
    delays: tuple[float, ...] = ()  # where they are fitted; the record has applied most of each
    emission: Emission = _PLAIN
    labels: Labels = _RIGHT
    highpass: tuple[float, ...] = ()

    @classmethod
    def of(
        cls,
        setup: Setup,
        initial: checks.Vector,
        calibration: Calibration | None = None,
        record: Record | None = None,
    ) -> Self:
        """Build the model that a setup, its calibration and its record state."""
        count = len(setup.detectors)
        calibration = calibration or Calibration((Quadrature(),) * count)
        return cls(
            setup,
            initial,
            calibration.quadratures,
            (None,) * count,
            calibration.baselines,
            emission=calibration.emission,
            labels=Labels.of(record) if record else _RIGHT,
            highpass=calibration.highpass,
        )

    @property
    def calibration(self) -> Calibration:
        """Give what turns raw values into u, with the emission."""
        return Calibration(self.quadratures, (), self.baselines, self.emission, self.highpass)

    @property
    def order(self) -> int:
        """Give the longest whitening's number of coefficients."""
        return self.calibration.order

    @property
    def orders(self) -> list[int]:
        """Give each whitening's number of coefficients."""
        return [len(quadrature.whitening) for quadrature in self.quadratures]

    @property
    def history(self) -> int:
        """Give the earlier samples that a sample needs in order to be scored."""
        return max([self.order, *(len(quiet.whitening) for quiet in self.quiet if quiet)])

    @property
    def has_locked_hum(self) -> bool:
        """Tell whether a fitted baseline is hum, and so never settles."""
        return any(ring_up and ring_up.is_hum for ring_up in self.ring_ups)

    def value(self, row: Parameter) -> float:
        """Look a parameter up. An infinite time has the value inf."""
        if row.part == "delay":
            return self.delays[row.indices[0]]
        if row.part == "highpass":
            return self.highpass[row.indices[0]] if self.highpass else 0.0
        owners: Any = {
            "qubit": [self if row.key == "initial" else self.setup],
            "detector": self.setup.detectors,
            "cavity": [d.cavity for d in self.setup.detectors],
            "ring_up": self.ring_ups,
            "pulse": self.setup.pulses,
            "noise": [term for _, term in self.setup.terms],
            "leakage": [self.setup.leakage],
            "labels": [self.labels],
            "emission": [self.emission],
            "calibration": self.quadratures,
            "quiet": self.quiet,
        }
        value = getattr(owners[row.part][row.indices[0]], row.key)
        return (
            math.inf if value is None else value if row.component is None else value[row.component]
        )

    def with_values(self, values: Mapping[Parameter, float]) -> Self:
        """Set parameters, or raise an InputError if they make no model."""
        setup, initial, parts = self.setup, self.initial, {row.part for row in values}

        def changed(part: Any, owners: Sequence[Any]) -> tuple[Any, ...]:
            if part not in parts:
                return tuple(owners)
            fields = (x and (vars(x) if hasattr(x, "__dict__") else x._asdict()) for x in owners)
            pairs = enumerate(zip(owners, fields, strict=True))
            return tuple(
                x and type(x)(**update_fields(old, part, i, values)) for i, (x, old) in pairs
            )

        if any(row.is_physical for row in values):
            qubit = update_fields({"rabi": setup.rabi, "initial": initial}, "qubit", 0, values)
            initial = checks.bloch_vector("initial", qubit.pop("initial"))
            detectors, pulses = changed("detector", setup.detectors), changed("pulse", setup.pulses)
            cavities = changed("cavity", [d.cavity for d in detectors])
            pairs = zip(detectors, cavities, strict=True)
            detectors = tuple(replace(d, cavity=cavity) if cavity else d for d, cavity in pairs)
            setup = replace(setup, detectors=detectors, pulses=pulses, **qubit)
        if parts & {"noise", "leakage"}:
            setup = with_noise_values(setup, values)
        corners = list(self.highpass)
        for row in (row for row in values if row.part == "highpass"):
            corners = corners or [0.0] * len(self.quadratures)
            corners[row.indices[0]] = values[row]
        delays = {row.indices[0]: value for row, value in values.items() if row.part == "delay"}
        model = replace(
            self,
            setup=setup,
            initial=initial,
            quadratures=changed("calibration", self.quadratures),
            quiet=changed("quiet", self.quiet),
            emission=changed("emission", [self.emission])[0],
            labels=changed("labels", [self.labels])[0],
            delays=tuple(delays.get(k, old) for k, old in enumerate(self.delays)),
            highpass=tuple(corners),
        )
        return model.ringing(changed("ring_up", self.ring_ups)) if "ring_up" in parts else model

    def ringing(self, ring_ups: Sequence[RingUp | None]) -> Self:
        """Give it the envelopes and the baselines of these ring-ups."""
        setup, envelopes = self.setup, list(envelopes_of(self.setup))
        baselines = list(self.baselines or [()] * len(ring_ups))
        for k, ring_up in ((k, ring_up) for k, ring_up in enumerate(ring_ups) if ring_up):
            envelopes[k] = ring_up.curve("envelope") or envelopes[k]
            baselines[k] = ring_up.curve("baseline") or baselines[k]
            setup = with_envelopes(setup, envelopes, ring_up.dt)
        return replace(self, setup=setup, baselines=tuple(baselines), ring_ups=tuple(ring_ups))

    def reversed(self, k: int) -> Self:
        """Give it the baseline that a detector has once its sign is reversed."""
        if not (self.ring_ups and (ring_up := self.ring_ups[k])):
            return self
        ring_up = ring_up._replace(baseline=tuple(-term for term in ring_up.baseline))
        return self.ringing([ring_up if j == k else other for j, other in enumerate(self.ring_ups)])

    def with_quadrature(self, k: int, **changes: Any) -> Self:
        """Change one detector's calibration."""
        quadratures = list(self.quadratures)
        quadratures[k] = quadratures[k]._replace(**changes)
        return replace(self, quadratures=tuple(quadratures))

    def with_orders(self, orders: Sequence[int]) -> Self:
        """Resize the whitenings.

        More coefficients are zeros, and fewer keep what colour they can.
        """
        model = self
        for k, (quadrature, order) in enumerate(zip(self.quadratures, orders, strict=True)):
            a = predictors(quadrature.whitening)[: order + 1][-1]
            model = model.with_quadrature(k, whitening=(*a, *[0.0] * (order - len(a))))
        return model

    def scale(self, dt: float) -> Scale:
        """Give what the emission needs to know of the calibration."""
        return self.calibration.scale(self.setup, dt)

    def with_noise_of_counts(self, dt: float) -> Self:
        """Give counts the tau_meas of Gaussian noise with their mean variance."""
        if not isinstance(self.emission, Counts):
            return self
        scale = self.scale(dt)
        variance = self.emission.means(scale).mean() / (self.emission.rebin * scale.gain) ** 2
        return self.with_values({_TAU_MEAS: float(variance * dt)})

    def numbers(self, free: Parameters) -> list[Parameter]:
        """Give a row for each number that is free.

        A whitening or a ring-up has one for each term.
        """
        rows = []
        for row in free:
            if row.key == "whitening":
                order = len(self.quadratures[row.indices[0]].whitening)
                rows += [row.element(j, j + 1) for j in range(order)]
            elif row.part == "ring_up":
                rows += self._terms(row, free)
            elif row.key not in ("rebin", "drift") and (row.part != "delay" or self.delays):
                rows.append(row)
        return rows

    def _terms(self, row: Parameter, free: Parameters) -> list[Parameter]:
        """List the rows of one curve of a ring-up, with its time."""
        if not (self.ring_ups and (ring_up := self.ring_ups[row.indices[0]])):
            return []
        rows = [row.element(j, j + 1) for j in range(len(getattr(ring_up, row.key)))]
        if row.key == "envelope" or not free.where("envelope", row.indices[0]):
            rows.insert(
                0, Parameter(f"{row.name}.time", "ring_up", "time", RING_UP_TIME, row.indices)
            )
        return rows
