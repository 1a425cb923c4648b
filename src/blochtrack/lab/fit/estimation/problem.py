"""What is to be fitted, and which of the guess's values are open to question."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from blochtrack.lab.likelihood.data import MAX_ORDER, Data
from blochtrack.lab.likelihood.excerpts import take_excerpt
from blochtrack.lab.likelihood.glitches import Screen
from blochtrack.lab.likelihood.jumps import only_jumps
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.labels import finite_numbers
from blochtrack.lab.records.record import Record
from blochtrack.qubit.model import Fluorescence
from blochtrack.qubit.parameters import Parameter, Parameters, free_parameters, with_free_cavity
from blochtrack.qubit.simulation.modulation import has_envelope, with_scaled

_UNSTATED = "rabi", "t_phi", "phase_backaction", "chi"  # at 0 or infinity, `at_defaults` decides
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
    is_slow: bool = False  # the record shows jumps, although the model has a drive or a tilt
    doubted: Parameters = field(default_factory=Parameters)  # stated, and free only on trial
    held: frozenset[str] = frozenset()  # the names of the parameters and kinds of noise in `hold`
    adopts: bool = False  # whether a wider model may take the place of the one that was asked for
    options: Mapping[str, Any] = field(default_factory=dict)  # for reading, that it has adopted

    @cached_property
    def table(self) -> Parameters:
        """List all parameters that a fit of this setup can vary."""
        return Parameters.of_fit(self.guess.setup)

    @property
    def is_qnd(self) -> bool:
        """Tell whether every model that it allows is one of quantum jumps."""
        turning = [*self.free.where("rabi"), *self.free.where("axis")]
        return only_jumps(self.guess.setup) and all(row.component == 2 for row in turning)

    @property
    def is_driven(self) -> bool:
        """Tell whether a drive or a pulse is stated or fitted."""
        setup = self.guess.setup
        return bool(any(setup.rabi) or setup.pulses or self.free.where("rabi"))

    @property
    def rings_up(self) -> bool:
        """Tell whether a ring-up is stated or fitted."""
        stated = self.guess.baselines or has_envelope(self.guess.setup)
        return bool(stated or self.free.of_parts("ring_up"))

    @property
    def has_highpass(self) -> bool:
        """Tell whether an AC coupling is stated or fitted."""
        return bool(self.guess.highpass or self.free.of_parts("highpass"))

    @property
    def freed(self) -> Parameters:
        """Give what is free although the user did not ask for that."""
        return self.free.among([*self.optional, *self.doubted])

    def held_value(self, row: Parameter) -> float:
        """Give the value that a parameter has unless it is freed."""
        if row.part in ("noise", "leakage") and row in self.optional:
            return row.quantity.default or 0.0
        return self.guess.value(row)

    def blocking(self, names: Iterable[str]) -> list[str]:
        """List what in `hold` forbids any of these names, such as noise for noise.offset."""

        def overlap(held: str, name: str) -> bool:
            is_tied = held in ("eta", "tau_meas") and name.endswith(f".{held}")
            return is_tied or f"{name}.".startswith(f"{held}.") or held.startswith(f"{name}.")

        return sorted({held for name in names for held in self.held if overlap(held, name)})

    def widened(self, keywords: Mapping[str, Any]) -> Self:
        """Give the problem that these further keywords of `fit` would pose."""
        record = self.record
        setup, names = with_free_cavity(self.guess.setup, keywords.get("free"))
        if frequency := keywords.get("demodulate"):
            record = replace(record, frequencies=(frequency,) * len(record.source.channels))
        if scaling := keywords.get("scale_by"):
            name, _, dataset = scaling.partition("=")
            [variable] = (v for v in record.source.contents.variables if v.name == dataset)
            factors = finite_numbers("scale_by", variable.read_all(), len(record.lengths))[:, None]
            record = replace(record, factors=factors)
            setup = with_scaled(setup, [name], factors, "")
        options = {key: [value] for key, value in keywords.items() if key != "free"}
        guess = replace(self.guess, setup=setup)
        wide = replace(self, record=record, guess=guess, options={**self.options, **options})
        asked = free_parameters(setup, [*self.free.by_name, *(names or ())], False)
        wide = wide.freeing(asked)
        optional = self.optional.without(asked.without(self.free))
        cavity = wide.at_defaults().of_parts("cavity") if self.adopts else ()
        return replace(wide, optional=wide.table.among([*optional, *cavity]))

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
            rows += [self.table["outcome_error"], self.table["outcome_asymmetry"]]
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
        if row.part in ("noise", "leakage"):
            return False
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
        return True

    def at_defaults(self) -> Parameters:
        """Give what the guess says nothing of. Fluorescence detectors then share one eta."""
        rows = Parameters(
            row
            for row in self._held()
            if self.guess.value(row) == self._default(row) and self._is_open(row)
        )
        detectors = self.guess.setup.detectors
        etas = rows.where("eta")
        if 1 < len(etas) == len(detectors) and all(isinstance(d, Fluorescence) for d in detectors):
            return self.table.among([*rows.without(etas), self.table["eta"]])
        return rows

    def unmeasured_etas(self, calibrate: bool) -> Parameters:
        """Give the efficiencies that nobody has stated, and that the record is not asked for."""
        is_hidden = self.is_qnd and not self.sees_phase  # jumps show no dephasing
        etas = self.table.separate.where("eta")
        unstated = etas.without(etas.apart_from(self.at_defaults()))
        return unstated if is_hidden or not calibrate else Parameters()

    def _can_be_tested(self, row: Parameter) -> bool:
        """Tell whether a held value says something. An axis does so against the other detectors."""
        if row.key == "axis":
            sizes = [abs(float(part)) for part in self.guess.setup.detectors[row.indices[0]].axis]
            is_fit_of_several = bool(self.free) and len(self.guess.quadratures) > 1
            return is_fit_of_several and not self.is_qnd and row.component != np.argmax(sizes)
        if row.key in _UNSTATED:
            return 0 < abs(self.guess.value(row)) < math.inf
        return (
            row.part not in ("emission", "noise", "leakage")
            or self.guess.value(row) != row.quantity.default
        )

    def stated(self) -> Parameters:
        """Give what is neither free nor optional, and can be tested against the record."""
        rows = list(self._held().apart_from(self.optional))
        rows += self.table.of_parts("emission") if not self.guess.emission.is_discrete else ()
        return Parameters(filter(self._can_be_tested, rows)).without(self.free)

    def data(self, size: int | None, model: Model | None = None, kept: bool = True) -> Data:
        """Take an excerpt of about that size, or all shots. A model tells how shots can be cut.

        Only an excerpt can be `kept` in memory.
        """
        kept = kept and size is not None
        is_whole = size is None or self.record.lengths.sum() <= 2 * size
        can_cut = not (self.guess.setup.pulses or self.rings_up or self.has_highpass)
        record, spans = take_excerpt(
            self.record, size or 0, is_whole, model, self.guess.order, can_cut
        )
        history = model.history if model and not kept else max(MAX_ORDER, self.guess.order)
        steady = self.record.prepared is None and not (any(self.guess.initial) or self.rings_up)
        screen, emission = self.screen, self.guess.emission
        reading = history, steady, screen, emission, self.is_aligned
        return Data(record, spans, is_whole, kept, self.threads, *reading)
