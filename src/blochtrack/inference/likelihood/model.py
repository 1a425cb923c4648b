"""One candidate of a fit: a setup, its first state and a calibration."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from blochtrack import checks
from blochtrack.inference.likelihood.bits import Bits
from blochtrack.inference.likelihood.calibration import Calibration, Quadrature, predictors
from blochtrack.inference.likelihood.ring_up import RingUp
from blochtrack.model import Setup
from blochtrack.parameters import RING_UP_TIME, Parameter, Parameters, updated
from blochtrack.simulation.modulation import envelopes_of, with_envelopes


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

    @classmethod
    def of(
        cls, setup: Setup, initial: checks.Vector, calibration: Calibration | None = None
    ) -> Self:
        count = len(setup.detectors)
        quadratures = calibration.quadratures if calibration else (Quadrature(),) * count
        return cls(
            setup,
            initial,
            quadratures,
            (None,) * count,
            calibration.baselines if calibration else (),
        )

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.quadratures, (), self.baselines)

    @property
    def order(self) -> int:
        return self.calibration.order

    @property
    def history(self) -> int:
        """The earlier samples that a sample needs in order to be scored."""
        return max([self.order, *(len(quiet.whitening) for quiet in self.quiet if quiet)])

    def value(self, row: Parameter) -> float:
        """An infinite time has the value inf."""
        if row.part == "delay":
            return self.delays[row.indices[0]]
        owners: Any = {
            "qubit": [self if row.key == "initial" else self.setup],
            "detector": self.setup.detectors,
            "cavity": [d.cavity for d in self.setup.detectors],
            "ring_up": self.ring_ups,
            "pulse": self.setup.pulses,
            "calibration": self.quadratures,
            "quiet": self.quiet,
        }
        value = getattr(owners[row.part][row.indices[0]], row.key)
        return (
            math.inf if value is None else value if row.component is None else value[row.component]
        )

    def with_values(self, values: Mapping[Parameter, float]) -> Self:
        """Raises an InputError if they are no model."""
        setup, initial, parts = self.setup, self.initial, {row.part for row in values}

        def changed(part: Any, owners: Sequence[Any]) -> tuple[Any, ...]:
            if part not in parts:
                return tuple(owners)
            fields = (x and (vars(x) if hasattr(x, "__dict__") else x._asdict()) for x in owners)
            pairs = enumerate(zip(owners, fields, strict=True))
            return tuple(x and type(x)(**updated(old, part, i, values)) for i, (x, old) in pairs)

        if any(row.is_physical for row in values):
            qubit = updated({"rabi": setup.rabi, "initial": initial}, "qubit", 0, values)
            initial = checks.bloch_vector("initial", qubit.pop("initial"))
            detectors, pulses = changed("detector", setup.detectors), changed("pulse", setup.pulses)
            cavities = changed("cavity", [d.cavity for d in detectors])
            pairs = zip(detectors, cavities, strict=True)
            detectors = tuple(replace(d, cavity=cavity) if cavity else d for d, cavity in pairs)
            setup = replace(setup, detectors=detectors, pulses=pulses, **qubit)
        delays = {row.indices[0]: value for row, value in values.items() if row.part == "delay"}
        model = replace(
            self,
            setup=setup,
            initial=initial,
            quadratures=changed("calibration", self.quadratures),
            quiet=changed("quiet", self.quiet),
            delays=tuple(delays.get(k, old) for k, old in enumerate(self.delays)),
        )
        return model.ringing(changed("ring_up", self.ring_ups)) if "ring_up" in parts else model

    def ringing(self, ring_ups: Sequence[RingUp | None]) -> Self:
        """With the envelopes and the baselines that these give."""
        setup, envelopes = self.setup, list(envelopes_of(self.setup))
        baselines = list(self.baselines or [()] * len(ring_ups))
        for k, own in ((k, own) for k, own in enumerate(ring_ups) if own):
            envelopes[k] = own.curve("envelope") or envelopes[k]
            baselines[k] = own.curve("baseline") or baselines[k]
            setup = with_envelopes(setup, envelopes, own.dt)
        return replace(self, setup=setup, baselines=tuple(baselines), ring_ups=tuple(ring_ups))

    def reversed(self, k: int) -> Self:
        """With the baseline that a detector has once its sign is reversed."""
        if not (self.ring_ups and (own := self.ring_ups[k])):
            return self
        own = own._replace(baseline=tuple(-term for term in own.baseline))
        return self.ringing([own if j == k else other for j, other in enumerate(self.ring_ups)])

    def with_quadrature(self, k: int, **changes: Any) -> Self:
        quadratures = list(self.quadratures)
        quadratures[k] = quadratures[k]._replace(**changes)
        return replace(self, quadratures=tuple(quadratures))

    def with_orders(self, orders: Sequence[int]) -> Self:
        """More coefficients are zeros. Fewer keep as much of the noise's colour as they can."""
        model = self
        for k, (quadrature, order) in enumerate(zip(self.quadratures, orders, strict=True)):
            a = predictors(quadrature.whitening)[: order + 1][-1]
            model = model.with_quadrature(k, whitening=(*a, *[0.0] * (order - len(a))))
        return model

    def bits(self, raw: np.ndarray, dt: float) -> Bits:
        """The readout that the model makes of a record's two raw values."""
        _, offset, gain, _ = self.quadratures[0]
        return Bits.of((raw - offset) / gain, dt / self.setup.tau_meas[0])

    def numbers(self, free: Parameters) -> list[Parameter]:
        """A row for each number that is free. A whitening or a ring-up has one for each term."""
        rows = []
        for row in free:
            if row.key == "whitening":
                order = len(self.quadratures[row.indices[0]].whitening)
                rows += [row.element(j, j + 1) for j in range(order)]
            elif row.part == "ring_up":
                rows += self._terms(row, free)
            elif row.key != "rebin" and (row.part != "delay" or self.delays):
                rows.append(row)
        return rows

    def _terms(self, row: Parameter, free: Parameters) -> list[Parameter]:
        if not (self.ring_ups and (own := self.ring_ups[row.indices[0]])):
            return []
        rows = [row.element(j, j + 1) for j in range(len(getattr(own, row.key)))]
        if row.key == "envelope" or not free.where("envelope", row.indices[0]):
            rows.insert(
                0, Parameter(f"{row.name}.time", "ring_up", "time", RING_UP_TIME, row.indices)
            )
        return rows
