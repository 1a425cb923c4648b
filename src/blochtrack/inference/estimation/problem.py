"""What is to be fitted, and which of the guess's values are open to question."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from blochtrack.inference.likelihood.data import MAX_ORDER, Data
from blochtrack.inference.likelihood.glitches import Screen
from blochtrack.inference.likelihood.jumps import is_qnd
from blochtrack.inference.likelihood.model import Model
from blochtrack.model.maps import rates
from blochtrack.parameters import Parameter, Parameters
from blochtrack.records.record import Record
from blochtrack.simulation.modulation import has_envelope

_FEW_SHOTS = 32  # fewer leave lanes idle, so long ones are cut into segments
_FIRST_OVERLAP, _FIRST_SEGMENTS = 64, 48  # before the filter's memory is known
_MEMORIES, _LEAST_OVERLAP = 10, 32  # after that many memories, the filter has forgotten its start
_OVERLAPS, _LEAST_LENGTH = 16, 2048  # in a segment, so that the overlap costs little
_ALWAYS_TESTED = "tau_meas", "eta", "t1", "excited_population", "initial", "linewidth"
_TESTED_IF_STATED = "rabi", "t_phi", "phase_backaction", "chi"


@dataclass(frozen=True)
class Problem:
    record: Record
    guess: Model
    free: Parameters
    threads: int
    optional: Parameters = field(default_factory=Parameters)  # freed if the record asks for it
    screen: Screen | None = None  # finds the glitches
    bits: np.ndarray | None = None  # the two values of a record that has no others

    @cached_property
    def table(self) -> Parameters:
        return Parameters.of_fit(self.guess.setup)

    @property
    def is_qnd(self) -> bool:
        """Whether every model that it allows is one of quantum jumps."""
        turning = [*self.free.where("rabi"), *self.free.where("axis")]
        return is_qnd(self.guess.setup) and all(row.component == 2 for row in turning)

    @property
    def rings_up(self) -> bool:
        stated = self.guess.baselines or has_envelope(self.guess.setup)
        return bool(stated or self.free.of_parts("ring_up"))

    def freeing(self, rows: Iterable[Parameter]) -> Self:
        return replace(self, free=self.table.among([*self.free, *rows]))

    def _held(self) -> Parameters:
        """The setup's own numbers that are not free, each detector's by itself."""
        rows = self.table.physical.separate.apart_from(self.free)
        return rows if self.record.prepared is None else rows.without(rows.where("initial"))

    def at_defaults(self) -> Parameters:
        """What the guess says nothing of. A first state is stated as a whole."""
        rows = Parameters(
            row for row in self._held() if self.guess.value(row) == row.quantity.default
        )
        return rows.without(rows.where("initial")) if any(self.guess.initial) else rows

    def stated(self) -> Parameters:
        """What is neither free nor optional, and can be tested against the record."""
        return Parameters(
            row
            for row in self._held().without(self.optional)
            if row.key in _ALWAYS_TESTED
            or (row.key in _TESTED_IF_STATED and 0 < abs(self.guess.value(row)) < math.inf)
        )

    def _segmented(self, size: int | None, model: Model | None) -> Record:
        record, setup = self.record, (model or self.guess).setup
        overlap, length = _FIRST_OVERLAP, (size or 0) // _FIRST_SEGMENTS
        if model:
            memory = min(2 * max(setup.tau_meas), 1 / (rates(setup).slowest or 1e-300)) / record.dt
            if cavity := setup.cavity:  # it fills anew in each segment
                memory += (2 / cavity.linewidth + max(cavity.start, 0) / _MEMORIES) / record.dt
            overlap = math.ceil(
                np.clip(_MEMORIES * memory, _LEAST_OVERLAP, record.longest + _LEAST_OVERLAP)
            )
            length = max(_OVERLAPS * overlap, _LEAST_LENGTH)
        is_long = (
            np.count_nonzero(record.lengths) < _FEW_SHOTS
            and record.longest > 2 * length > 2 * overlap
        )
        return (
            record.segmented(length, max(overlap, self.guess.order))
            if is_long and not (setup.pulses or self.rings_up)
            else record
        )

    def data(self, size: int | None, model: Model | None = None, kept: bool = True) -> Data:
        """An excerpt of about that size, or all shots. A model tells how long shots can be cut.

        Only an excerpt can be `kept` in memory.
        """
        kept = kept and size is not None
        is_whole = size is None or self.record.lengths.sum() <= 2 * size
        record = self._segmented(size, model)
        spans = [record.whole()] if size is None or is_whole else record.excerpt(size)
        history = model.history if model and not kept else max(MAX_ORDER, self.guess.order)
        steady = self.record.prepared is None and not (any(self.guess.initial) or self.rings_up)
        screen, bits = self.screen, self.bits
        return Data(record, spans, is_whole, kept, self.threads, history, steady, screen, bits)
