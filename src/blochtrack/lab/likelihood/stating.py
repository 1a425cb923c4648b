"""The model that a setup and the reading options state of a record."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from blochtrack.lab.likelihood.calibration import Calibration
from blochtrack.lab.likelihood.emissions import find_bits
from blochtrack.lab.likelihood.jumps import has_two_levels, only_jumps
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.layout.source import QuadratureSource
from blochtrack.lab.records.options import Reading, for_each, named
from blochtrack.lab.records.record import Record
from blochtrack.qubit.model import Fluorescence, Setup
from blochtrack.qubit.parameters import Parameter
from blochtrack.qubit.simulation.modulation import (
    scaled_rows,
    with_envelopes,
    with_scaled,
)
from blochtrack.support.errors import InputError

_FIRST_LOOK, _FEW = 50_000, 64  # samples, on which zeros and ones are found or ruled out


def modulated(setup: Setup, record: Record, options: Reading) -> Setup:
    """Give the setup with what the options `envelope` and `scale_by` say of it."""
    if options.envelope:
        envelopes = for_each(setup.names, "envelope", options.envelope)
        setup = with_envelopes(setup, list(map(tuple, envelopes)), record.dt)
    if record.factors is None:
        return setup
    return with_scaled(setup, options.scaled, record.factors, named("scale_by"))


def can_be_joined(record: Record, setup: Setup) -> bool:
    """Tell whether these are two real channels of heterodyne fluorescence."""
    is_heterodyne = [isinstance(d, Fluorescence) for d in setup.detectors] == [True, True]
    return is_heterodyne and not any(record.paired) and not record.delays


def joined(record: Record) -> Record:
    """Read two real channels as I and Q."""
    return replace(record, source=QuadratureSource(record.source))


def as_stated(record: Record, setup: Setup, options: Reading) -> Record:
    """Join the two channels of heterodyne fluorescence, if they have been given angles."""
    return joined(record) if options.iq_angle and can_be_joined(record, setup) else record


def check_scaled(setup: Setup, free: Iterable[Parameter] = ()) -> None:
    """Refuse a `scale_by` of a value that no factor can change, unless a fit frees that value."""
    freed = {name for row in free for name in (row.name, row.group)}
    model = Model.of(setup, (0, 0, 0))
    for row in scaled_rows(setup):
        if row.name not in freed and np.isin(model.value(row), (0, np.inf)).all():
            raise InputError(
                f"{named('scale_by')} multiplies {row.name}, which is {model.value(row)}, so it "
                f"would do nothing. State its value for a factor of 1, or {named('free')} it."
            )


def check_emission(calibration: Calibration, setup: Setup, record: Record) -> None:
    """Raise an InputError unless the setup can have that emission."""
    emission = calibration.emission
    if emission.is_plain:
        return
    if not has_two_levels(setup):
        raise InputError(
            f"counts, {named('mapping_error')} and {named('noise_ratio')} describe the two levels "
            "of one detector along z, without pulses, a cavity, an envelope, scaling, leakage or "
            "noise on the offset. Leave them out for this setup."
        )
    if emission.is_discrete and any(record.paired):
        raise InputError(
            f"counts are real numbers, but these are I and Q. Check {named('channels')}."
        )


def stated_calibration(record: Record, setup: Setup, options: Reading) -> Calibration:
    """Build the calibration for tracking. Zeros and ones need no option to be known as such."""
    calibration = Calibration.of(record, options)
    check_emission(calibration, setup, record)
    if not calibration.emission.is_plain:
        calibration.emission.check(calibration.scale(setup, record.dt))
    can_be_bits = has_two_levels(setup) and only_jumps(setup) and not calibration.highpass
    is_open = not options.emission and options.noise_ratio == 1 and not calibration.order
    if not (can_be_bits and is_open and record.longest) or any(record.paired):
        return calibration
    parts = []
    for span in record.excerpt(_FIRST_LOOK):
        inside = np.arange(span.samples) < record.lengths_in(span)[:, None]
        parts.append(record.raw(span, checked=False)[0][inside][:, 0])
        if len(np.unique(parts[0][:_FEW])) > _FEW // 2:  # as nearly always
            return calibration
    raw = np.concatenate(parts)
    if bits := find_bits(raw[~np.isnan(raw)], options.mapping_error):
        with suppress(InputError):  # else the checks will say what is wrong
            bits.check(calibration.scale(setup, record.dt))
            return replace(calibration, emission=bits)
    return calibration
