"""A setup whose signals ring up, or whose numbers differ from shot to shot."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from blochtrack.qubit.model import Detector, Pulse, Setup
from blochtrack.qubit.parameters import Parameter, Parameters, can_ring_up, update_fields
from blochtrack.support.errors import InputError


@dataclass(frozen=True)
class Modulated(Setup):
    """A setup with what the reading options `envelope` and `scale_by` say of it."""

    envelopes: tuple[tuple[float, ...], ...] = ()  # of each detector, for its first samples
    width: float = 1.0  # of those samples
    origin: float = 0.0  # the time at which they begin
    scaled: tuple[Parameter, ...] = ()  # each is multiplied by a factor of the shot
    largest: tuple[float, ...] = ()  # of those factors
    is_steered: bool = False  # whether each sample comes with a drive or with axes of its own
    drive_is_late: bool = False  # whether that drive acts wholly after the sample's measurement

    def later(self, time: float) -> Self:
        return replace(super().later(time), origin=self.origin - time)


def plain(setup: Setup) -> Setup:
    return Setup(**{field.name: getattr(setup, field.name) for field in fields(Setup)})


def scaled_rows(setup: Setup) -> tuple[Parameter, ...]:
    return setup.scaled if isinstance(setup, Modulated) else ()


def has_envelope(setup: Setup) -> bool:
    return isinstance(setup, Modulated) and any(setup.envelopes)


def is_steered(setup: Setup) -> bool:
    return isinstance(setup, Modulated) and setup.is_steered


def has_late_drive(setup: Setup) -> bool:
    return isinstance(setup, Modulated) and setup.drive_is_late


def needs_engine(setup: Setup) -> bool:
    """Whether the fast filter cannot serve it."""
    is_modulated = has_envelope(setup) or scaled_rows(setup) or is_steered(setup)
    return bool(is_modulated or setup.cavity or setup.path_names)


def steered(setup: Setup, drive_is_late: bool = False) -> Setup:
    """The setup of a closed loop's record."""
    setup = setup if isinstance(setup, Modulated) else Modulated(**vars(plain(setup)))
    return replace(setup, is_steered=True, drive_is_late=drive_is_late)


def with_envelopes(setup: Setup, envelopes: Sequence[tuple[float, ...]], width: float) -> Setup:
    for d, envelope in zip(setup.detectors, envelopes, strict=False):
        if envelope and not can_ring_up(d):
            raise InputError(
                f"an envelope needs a dispersive detector without a cavity, and {d.name} is none. "
                "A cavity rings up by itself. Leave the envelope out."
            )
    if not any(envelopes) and not has_envelope(setup):
        return setup
    setup = setup if isinstance(setup, Modulated) else Modulated(**vars(plain(setup)))
    return replace(setup, envelopes=tuple(envelopes), width=width)


def with_scaled(setup: Setup, names: Sequence[str], factors: np.ndarray, option: str) -> Setup:
    """`factors[shot]` multiply the parameters of these names."""
    table = Parameters.of_sweep(
        tuple(setup.names), (False,) * len(setup.names), (0,) * len(setup.pulses)
    )
    emits = not all(isinstance(d, Detector) for d in setup.detectors)
    keys = ["rabi", "start", "stop", "t_phi"]
    if not emits:  # t1 sets the tau_meas of fluorescence, which all shots share
        keys.append("t1")
    scalable = Parameters(row for row in table if row.key in keys and not row.angle)
    for name in (name for name in names if name not in scalable.by_name):
        raise InputError(
            f"{option} cannot scale '{name}'. It scales a drive, a pulse's times, t1 or t_phi: "
            f"{', '.join(list(scalable.by_name)[:12])}. For anything else, fit the parts one by "
            "one."
        )
    largest = tuple(np.abs(factors).max(axis=0).tolist())
    setup = setup if isinstance(setup, Modulated) else Modulated(**vars(plain(setup)))
    return replace(setup, scaled=tuple(scalable[name] for name in names), largest=largest)


def setup_of_shot(setup: Setup, factors: Sequence[float]) -> Setup:
    """The plain setup of a shot with these factors."""
    if not (rows := scaled_rows(setup)):
        return plain(setup)
    assert isinstance(setup, Modulated)
    qubit = dict(vars(plain(setup)))
    pulses = [dict(vars(p)) for p in setup.pulses]
    for row, factor in zip(rows, factors, strict=True):
        [k] = row.indices
        part = qubit if row.part == "qubit" else pulses[row.indices[0]]
        old = part[row.key] if row.component is None else part[row.key][row.component]
        zero = setup.origin if row.key in ("start", "stop") else 0
        if old is not None:
            part |= update_fields(
                part, row.part, k, {row: zero + factor * (np.asarray(old) - zero)}
            )
    for pulse in pulses:  # one that is scaled to nothing is left out
        pulse["stop"] = max(pulse["start"], pulse["stop"])
    qubit["pulses"] = [Pulse(**pulse) for pulse in pulses]
    return Setup(**qubit)


def strongest(setup: Setup) -> Setup:
    """The plain setup of a shot with the largest factors."""
    return setup_of_shot(setup, setup.largest) if isinstance(setup, Modulated) else setup


def largest_factor(setup: Setup, row: Parameter) -> float:
    """The largest factor by which a shot multiplies that parameter."""
    pairs = zip(setup.scaled, setup.largest, strict=True) if isinstance(setup, Modulated) else ()
    return next(
        (size for scaled, size in pairs if scaled.name in (row.name, row.group) and size), 1.0
    )


def envelope_at(setup: Setup, times: np.ndarray) -> np.ndarray:
    """Each signal's amplitude [time, detector] during ring-up. It is 1 afterwards."""
    sizes = np.ones((len(times), len(setup.detectors)))
    if isinstance(setup, Modulated):
        samples = np.maximum((times - setup.origin) // setup.width, 0).astype(int)
        for k, envelope in enumerate(setup.envelopes):
            sizes[:, k] = np.array([*envelope, 1]).take(samples, mode="clip")
    return sizes


def without_envelopes(setup: Setup) -> Setup:
    return replace(setup, envelopes=()) if isinstance(setup, Modulated) else setup


def envelopes_of(setup: Setup) -> tuple[tuple[float, ...], ...]:
    """An envelope for each detector, which is empty if it has none."""
    envelopes = setup.envelopes if isinstance(setup, Modulated) else ()
    return envelopes or ((),) * len(setup.detectors)
