"""What is to be fitted, and which of the guess's values are open to question."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from blochtrack.inference.likelihood.data import MAX_ORDER, Data
from blochtrack.inference.likelihood.excerpts import take_excerpt
from blochtrack.inference.likelihood.glitches import Screen
from blochtrack.inference.likelihood.jumps import is_qnd
from blochtrack.inference.likelihood.model import Model
from blochtrack.model import Fluorescence
from blochtrack.parameters import Parameter, Parameters
from blochtrack.records.record import Record
from blochtrack.simulation.modulation import has_envelope

_ALWAYS_TESTED = (
    "tau_meas",
    "eta",
    "t1",
    "excited_population",
    "initial",
    "linewidth",
    "preparation_error",
)
_TESTED_IF_STATED = "rabi", "t_phi", "phase_backaction", "chi"
_ALONG_Z = 0.9  # of an axis


@dataclass(frozen=True)
class Problem:
    record: Record
    guess: Model
    free: Parameters
    threads: int
    optional: Parameters = field(default_factory=Parameters)  # freed if the record asks for it
    screen: Screen | None = None  # finds the glitches
    drift: float | None = None  # the time over which the offset is followed, if that is stated
    finds_emission: bool = True  # unless one is stated
    is_aligned: bool = False  # on the fitted delays, to within about a sample
    is_slow: bool = (
        False  # whether the record shows jumps, although the model has a drive or a tilt
    )

    @cached_property
    def table(self) -> Parameters:
        """List all parameters that a fit of this setup can vary."""
        return Parameters.of_fit(self.guess.setup)

    @property
    def is_qnd(self) -> bool:
        """Tell whether every model that it allows is one of quantum jumps."""
        turning = [*self.free.where("rabi"), *self.free.where("axis")]
        return is_qnd(self.guess.setup) and all(row.component == 2 for row in turning)

    @property
    def rings_up(self) -> bool:
        """Tell whether a ring-up is stated or fitted."""
        stated = self.guess.baselines or has_envelope(self.guess.setup)
        return bool(stated or self.free.of_parts("ring_up"))

    def freeing(self, rows: Iterable[Parameter]) -> Self:
        """Give the same problem with these parameters free too."""
        return replace(self, free=self.table.among([*self.free, *rows]))

    def _held(self) -> Parameters:
        """List the setup's numbers and the labels' errors that are not free."""
        rows = list(self.table.physical.separate)
        if self.record.prepared is not None:
            rows = [row for row in rows if row.key != "initial"]
            rows.append(self.table["preparation_error"])
        if self.record.outcomes is not None:
            rows.append(self.table["outcome_error"])
        return self.table.among(rows).apart_from(self.free)

    @cached_property
    def sees_phase(self) -> bool:
        """Tell whether some outcomes were taken across z, where they show a turn about z."""
        return self.record.outcomes is not None and bool(self.record.outcome_axis[:, :2].any())

    def _default(self, row: Parameter) -> float | None:
        """Give the value that says nothing. Fluorescence detectors share an efficiency of 1."""
        emitting = [isinstance(d, Fluorescence) for d in self.guess.setup.detectors]
        if row.key == "eta" and emitting[row.indices[0]]:
            return 1 / sum(emitting)
        return row.quantity.default

    def _is_open(self, row: Parameter) -> bool:
        """Tell whether a value at its default is a question that this experiment can ask."""
        setup = self.guess.setup
        if row.key == "initial":  # it is stated as a whole
            return not any(self.guess.initial)
        if row.key == "t_phi":  # the eta of a detector along z is the same dephasing
            return not any(abs(float(d.axis[2])) > _ALONG_Z for d in setup.detectors)
        if row.key not in ("rabi", "phase_backaction"):
            return True
        if row.part == "detector" and setup.detectors[row.indices[0]].cavity:
            return False
        if self.is_qnd:  # a turn about z shows only in the outcomes
            return self.sees_phase and row.component in (None, 2)
        is_driven = any(setup.rabi) or self.free.where("rabi")
        return row.key == "phase_backaction" or bool(is_driven)

    def at_defaults(self) -> Parameters:
        """Give what the guess says nothing of."""
        return Parameters(
            row
            for row in self._held()
            if self.guess.value(row) == self._default(row) and self._is_open(row)
        )

    def _is_a_tilt(self, row: Parameter) -> bool:
        """Tell whether a fit can test this component of an axis, against the other detectors."""
        if row.key != "axis" or self.is_qnd or not self.free or len(self.guess.quadratures) < 2:
            return False
        sizes = [abs(float(part)) for part in self.guess.setup.detectors[row.indices[0]].axis]
        return row.component != sizes.index(max(sizes))

    def stated(self) -> Parameters:
        """Give what is neither free nor optional, and can be tested against the record."""
        return Parameters(
            row
            for row in self._held().without(self.optional)
            if row.key in _ALWAYS_TESTED
            or (row.key in _TESTED_IF_STATED and 0 < abs(self.guess.value(row)) < math.inf)
            or self._is_a_tilt(row)
        )

    def data(self, size: int | None, model: Model | None = None, kept: bool = True) -> Data:
        """Take an excerpt of about that size, or all shots. A model tells how shots can be cut.

        Only an excerpt can be `kept` in memory.
        """
        kept = kept and size is not None
        is_whole = size is None or self.record.lengths.sum() <= 2 * size
        can_cut = not (self.guess.setup.pulses or self.rings_up)
        record, spans = take_excerpt(
            self.record, size or 0, is_whole, model, self.guess.order, can_cut
        )
        history = model.history if model and not kept else max(MAX_ORDER, self.guess.order)
        steady = self.record.prepared is None and not (any(self.guess.initial) or self.rings_up)
        screen, emission = self.screen, self.guess.emission
        return Data(
            record,
            spans,
            is_whole,
            kept,
            self.threads,
            history,
            steady,
            screen,
            emission,
            self.is_aligned,
        )
