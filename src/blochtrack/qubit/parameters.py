"""The table of parameters. Sweeps and fits look every name up here, and nothing else parses one."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self

from blochtrack.qubit.model import AXES, AnyDetector, Cavity, Detector, Setup
from blochtrack.qubit.model.noise import check_share, noisy_names
from blochtrack.support import checks
from blochtrack.support.errors import InputError, suggest

Part = Literal[
    "qubit",
    "detector",
    "cavity",
    "pulse",
    "noise",
    "leakage",
    "labels",
    "emission",
    "calibration",
    "quiet",
    "ring_up",
    "delay",
    "highpass",
    "drift",
]


class Quantity(NamedTuple):
    """A kind of number: how a sweep checks it, and how a fit varies it.

    A fit varies value / scale, its logarithm, or the rate scale / value. The scale is 1, the width
    of a sample, ten such widths, the duration of a short shot, or the inverse of that duration.
    """

    check: checks.Check = checks.finite  # of a whole vector, if it is one
    transform: Literal["linear", "log", "rate"] = "linear"
    scale: Literal["one", "sample", "samples", "shot", "per shot"] = "one"
    low: float = -math.inf  # the bounds of value / scale
    high: float = math.inf
    max_stderr: float = 1.0  # in what the fit varies, a larger error leaves it undetermined
    mirror: float | None = None  # a record may not tell it from its mirror image about this value
    default: float | None = None  # a guess that leaves it at this value says nothing of it
    is_vector: bool = False
    is_fitted: bool = True


_LIFETIME = Quantity(checks.lifetime, "rate", "shot", max_stderr=math.inf, default=math.inf)
_DRIVE = Quantity(checks.vector, scale="per shot", mirror=0, is_vector=True)
_EDGE = Quantity(scale="samples")
_DETECTOR = {
    "tau_meas": Quantity(checks.positive, "log", "sample", 1e-3, 1e7, max_stderr=0.5),
    "eta": Quantity(checks.efficiency, "log", low=1e-4, high=1, max_stderr=0.5, default=1),
    "phase_backaction": Quantity(mirror=0, default=0),
    "axis": Quantity(checks.unit_axis, mirror=0, is_vector=True),
    "dephasing": Quantity(checks.positive, is_fitted=False),
    "delta_u": Quantity(checks.positive, is_fitted=False),
    "spectral_density": Quantity(checks.positive, is_fitted=False),
    "k": Quantity(is_fitted=False),
    "gamma": Quantity(is_fitted=False),
}
_CAVITY = {
    "linewidth": Quantity(checks.positive, "log", "per shot", 0.1, max_stderr=0.5),
    "chi": Quantity(scale="per shot", mirror=0),
    "start": _EDGE._replace(default=0),
}
_QUBIT = {
    "rabi": _DRIVE._replace(default=0),
    "t1": _LIFETIME,
    "t_phi": _LIFETIME,
    "excited_population": Quantity(
        checks.fraction, low=0, high=1, max_stderr=0.25, mirror=0.5, default=0
    ),
}
_PULSE = {"start": _EDGE, "stop": _EDGE, "rabi": _DRIVE}
_OFFSET_SIZE = Quantity(checks.not_negative, low=0, default=0)
_RATE = Quantity(checks.not_negative, scale="per shot", low=0, max_stderr=math.inf, default=0)
_NOISE = {
    "gaussian": {"time": _LIFETIME},
    "line": {"frequency": Quantity(checks.positive, scale="per shot", low=1e-6)},
    "telegraph": {
        "time": _LIFETIME,
        "share": Quantity(check_share, low=1e-4, high=1 - 1e-4, max_stderr=0.25),
    },
}
_LEAKAGE = {"rate": _RATE, "time": _LIFETIME, "signal": Quantity()}
_INITIAL = Quantity(
    checks.bloch_vector, low=-1, high=1, max_stderr=0.5, mirror=0, default=0, is_vector=True
)
# At 0.5 a label or a sample would say nothing, and no longer tell a sign from its opposite.
_ERROR_PROBABILITY = Quantity(checks.fraction, low=0, high=0.45, max_stderr=0.1, default=0)
_LABELS = {
    "preparation_error": _ERROR_PROBABILITY,
    "outcome_error": _ERROR_PROBABILITY,
    "outcome_asymmetry": Quantity(low=-1, high=1, default=0),
}
_EMISSION = {
    "mapping_error": _ERROR_PROBABILITY,
    "noise_ratio": Quantity(checks.positive, "log", low=0.02, high=50, max_stderr=0.5, default=1),
}
_CALIBRATION = dict.fromkeys(("iq_angle", "offset", "gain", "whitening"), Quantity(max_stderr=0.5))
_TERM = Quantity(max_stderr=math.inf)  # only the sum of the terms has a meaning
_CHAIN: dict[str, tuple[Part, Quantity]] = {  # what calibrating leaves alone
    "envelope": ("ring_up", _TERM),
    "baseline": ("ring_up", _TERM),
    "delay": ("delay", Quantity(scale="sample")),
    "highpass": ("highpass", Quantity(checks.not_negative, scale="per shot", low=0)),
}
RING_UP_TIME = Quantity(transform="log", scale="sample", low=0.3, max_stderr=math.inf)


@dataclass(frozen=True)
class Parameter:
    """A row of the table. It lives in the field `key` of one part, or of several that it ties."""

    name: str
    part: Part = field(compare=False)
    key: str = field(compare=False)
    quantity: Quantity = field(default=Quantity(), compare=False, repr=False)
    indices: tuple[int, ...] = field(default=(0,), compare=False)  # of the detectors, pulse or term
    component: int | None = field(default=None, compare=False)
    group: str = field(default="", compare=False)  # the name that stands for it with others
    angle: str = field(default="", compare=False)  # theta or phi, if it is an angle of a vector

    @property
    def is_common(self) -> bool:
        """Whether it ties several detectors, as `eta` does."""
        return self.part == "detector" and self.name == self.key

    @property
    def is_physical(self) -> bool:
        return self.part in ("qubit", "detector", "cavity", "pulse", "noise", "leakage")

    @property
    def is_shown(self) -> bool:
        """Whether a user gets its value. The others describe a quadrature without signal."""
        return self.part != "quiet" and self.key != "across"

    def element(self, component: int, label: object) -> Self:
        """The row of one component of this vector."""
        return replace(self, name=f"{self.name}.{label}", component=component, group=self.name)


def _rows(
    prefix: str, part: Part, index: int, quantities: Mapping[str, Quantity]
) -> Iterator[Parameter]:
    for key, quantity in quantities.items():
        yield (row := Parameter(prefix + key, part, key, quantity, (index,)))
        if quantity.is_vector:
            yield from (row.element(i, letter) for i, letter in enumerate(AXES))
            for angle in "theta", "phi":
                yield replace(row, name=f"{row.name}.{angle}", group=row.name, angle=angle)


def _physical_rows(
    detectors: Sequence[str], cavities: Sequence[bool], pulses: Sequence[int]
) -> Iterator[Parameter]:
    """The rows of a setup. `pulses` counts the factors of each pulse's shape."""
    for k, name in enumerate(detectors):
        yield from _rows(f"detectors.{name}.", "detector", k, _DETECTOR)
        yield from _rows(f"detectors.{name}.cavity.", "cavity", k, _CAVITY if cavities[k] else {})
    yield from _rows("", "qubit", 0, _QUBIT)
    for number, parts in enumerate(pulses):
        yield from _rows(f"pulses.{number}.", "pulse", number, _PULSE)
        shape = Parameter(f"pulses.{number}.shape", "pulse", "shape", Quantity(), (number,))
        yield from (shape.element(j, j) for j in range(parts))
    for key in "eta", "tau_meas", "dephasing":
        yield Parameter(key, "detector", key, _DETECTOR[key], tuple(range(len(detectors))))
    yield from _rows("", "qubit", 0, {"initial": _INITIAL})


def noise_rows(kinds: Mapping[str, Sequence[str]], has_leakage: bool) -> Iterator[Parameter]:
    """The rows of the terms, given each name's kinds. An index counts as `Setup.terms` does."""
    terms = [(name, j, kind) for name, listed in kinds.items() for j, kind in enumerate(listed)]
    for index, (name, number, kind) in enumerate(terms):
        prefix = f"noise.{name}." if len(kinds[name]) == 1 else f"noise.{name}.{number}."
        size = _OFFSET_SIZE if name.endswith("offset") else _RATE
        yield from _rows(prefix, "noise", index, {"size": size} | _NOISE[kind])
    if has_leakage:
        yield from _rows("leakage.", "leakage", 0, _LEAKAGE)


def with_noise_values(setup: Setup, values: Mapping[Parameter, Any]) -> Setup:
    """Set the rows of the parts `noise` and `leakage`."""
    noise: dict[str, list[Any]] = {name: [] for name in setup.noise}
    for index, (name, term) in enumerate(setup.terms):
        noise[name].append(update_fields(vars(term), "noise", index, values))
    leakage: Any = setup.leakage and update_fields(vars(setup.leakage), "leakage", 0, values)
    return replace(setup, noise=noise, leakage=leakage)


def can_ring_up(detector: AnyDetector) -> bool:
    """Whether it can have an envelope. A cavity rings up by itself."""
    return isinstance(detector, Detector) and not detector.cavity


def _restrict_to_dispersive(row: Parameter, setup: Setup) -> Parameter:
    """Leave fluorescence out of the common tau_meas, since its own follows from t1."""
    if row.name != "tau_meas":
        return row
    kept = tuple(k for k in row.indices if isinstance(setup.detectors[k], Detector))
    return replace(row, indices=kept)


def _can_be_fitted(row: Parameter, setup: Setup) -> bool:
    if not row.indices:
        return False
    if not row.quantity.is_fitted or (row.quantity.is_vector and row.component is None):
        return False
    if row.part != "detector" or isinstance(setup.detectors[row.indices[0]], Detector):
        return True
    return row.key == "eta" or (row.key == "axis" and row.component != 2)


class Parameters:
    """Rows of the table, in its order."""

    def __init__(self, rows: Iterable[Parameter] = ()) -> None:
        self.by_name = {row.name: row for row in rows}

    @staticmethod
    @lru_cache(maxsize=16)
    def of_sweep(
        detectors: tuple[str, ...], cavities: tuple[bool, ...], pulses: tuple[int, ...]
    ) -> "Parameters":
        """What a sweep can vary. A study's `eta` is an axis of its own."""
        return Parameters(
            row for row in _physical_rows(detectors, cavities, pulses) if row.name != "eta"
        )

    @classmethod
    def of_fit(cls, setup: Setup) -> Self:
        """What a fit can vary: the setup's numbers, then the calibration's."""
        if not setup.detectors:
            raise InputError("the setup has no detector, so there is nothing to fit. Add one.")
        physical = _physical_rows(
            setup.names,
            [bool(d.cavity) for d in setup.detectors],
            [len(p.shape) for p in setup.pulses],
        )
        rows = [_restrict_to_dispersive(row, setup) for row in physical]
        rows = [row for row in rows if _can_be_fitted(row, setup)]
        kinds = {name: [term.kind for term in terms] for name, terms in setup.noise.items()}
        rows += noise_rows(kinds, bool(setup.leakage))
        rows += [*_rows("", "labels", 0, _LABELS), *_rows("", "emission", 0, _EMISSION)]
        rows += [
            Parameter(f"{key}.{name}", "calibration", key, quantity, (k,), group=key)
            for k, name in enumerate(setup.names)
            for key, quantity in _CALIBRATION.items()
        ]
        rows += [
            Parameter(f"{key}.{name}", part, key, quantity, (k,), group=key)
            for k, name in enumerate(setup.names)
            for key, (part, quantity) in _CHAIN.items()
            if key != "envelope" or can_ring_up(setup.detectors[k])
        ]
        rows.append(Parameter("drift", "drift", "drift", indices=()))
        return cls([*rows, Parameter("rebin", "calibration", "rebin", indices=())])

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.by_name.values())

    def __len__(self) -> int:
        return len(self.by_name)

    def __contains__(self, row: Parameter) -> bool:
        return row.name in self.by_name

    def __getitem__(self, name: str) -> Parameter:
        return self.by_name[name]

    def where(self, key: str, index: int | None = None) -> "Parameters":
        """The rows of one field, of any part or of the one with that index."""
        return Parameters(row for row in self if row.key == key and index in (None, *row.indices))

    def of_parts(self, *parts: Part) -> "Parameters":
        return Parameters(row for row in self if row.part in parts)

    def among(self, rows: Iterable[Parameter]) -> "Parameters":
        chosen = set(rows)
        return Parameters(row for row in self if row in chosen)

    def without(self, rows: Iterable[Parameter]) -> "Parameters":
        return self.among(set(self) - set(rows))

    def apart_from(self, others: "Parameters") -> "Parameters":
        """The rows that no other row sets, by itself or through a tie."""
        taken = {(row.part, row.key, row.component, i) for row in others for i in row.indices}
        return Parameters(
            row
            for row in self.without(others)
            if not any((row.part, row.key, row.component, i) in taken for i in row.indices)
        )

    @property
    def physical(self) -> "Parameters":
        return Parameters(row for row in self if row.is_physical)

    @property
    def separate(self) -> "Parameters":
        """The rows that tie no detectors."""
        return Parameters(row for row in self if not row.is_common)

    def named(self, option: str, typed: Any) -> "Parameters":
        """The rows that a user's list names, one by one or by their group."""
        names = [] if typed is None else typed.split(",") if isinstance(typed, str) else typed
        if not isinstance(names, list | tuple | set):
            raise InputError(
                f"{option} must be a list of names, such as [rabi.y, t1], not {typed!r}."
            )
        chosen = []
        for name in (str(name).strip() for name in names):
            if not (matches := [row for row in self if name and name in (row.name, row.group)]):
                raise InputError(f"{option} names no parameter '{name}'. {self._advice(name)}")
            chosen += matches
        return self.among(chosen)

    def _advice(self, name: str) -> str:
        if name.endswith("tau_meas") and name.replace("tau_meas", "eta") in self.by_name:
            return "For fluorescence it follows from eta and t1, so free those."
        if name.endswith("dephasing"):
            return "It follows from eta and tau_meas, so name those."
        if name.endswith((".theta", ".phi")):
            return "A fit varies a vector's components, so name those, as in rabi.y."
        if name.startswith("envelope") and not self.where("envelope"):
            return "Only a dispersive detector without a cavity has one. Free baseline instead."
        if ".cavity." in name and not self.of_parts("cavity"):
            return "Free cavity, or give that detector one first, as in cavity: {linewidth: 10}."
        return suggest(name, [*self.by_name, *_CALIBRATION, *_CHAIN])


def with_free_cavity(setup: Setup, free: Any) -> tuple[Setup, Any]:
    """Turn `cavity` among the free names into a linewidth, and add a cavity if there is none."""
    names = free.split(",") if isinstance(free, str) else free
    if not isinstance(names, list | tuple | set):
        return setup, free
    others = [name for name in names if str(name).strip() != "cavity"]
    if len(others) == len(names):
        return setup, free
    if not setup.cavity:
        dispersive = [d for d in setup.detectors if isinstance(d, Detector)]
        if len(dispersive) != 1:
            raise InputError(
                f"free names cavity, which needs one dispersive detector, and the setup has "
                f"{len(dispersive)}. Give the detector in question one, as in "
                "cavity: {linewidth: 10}."
            )
        [bare] = dispersive
        # The fit scans the linewidth. At this one, the qubit displaces the field only a little.
        dressed = replace(bare, cavity=Cavity(10 / (bare.eta * bare.tau_meas)))
        setup = replace(setup, detectors=[dressed if d is bare else d for d in setup.detectors])
    [name] = (d.name for d in setup.detectors if d.cavity)
    return setup, [*others, f"detectors.{name}.cavity.linewidth"]


def free_parameters(setup: Setup, free: Any, calibrate: bool, hold: Any = ()) -> Parameters:
    """What `free` names, and the calibration with each tau_meas, less what `hold` names."""
    table = Parameters.of_fit(setup)
    rows = list(table.named("free", free))
    rows += [
        other
        for row in rows
        if row.key == "envelope"
        for other in table.where("baseline", *row.indices)
    ]
    if calibrate:
        times = table.separate.where("tau_meas").apart_from(Parameters(rows))
        rows += [*table.of_parts("calibration"), *times]
    chosen = table.among(rows).apart_from(table.named("hold", hold))
    if all(row.key in ("rebin", "drift") for row in chosen):
        raise InputError(
            "without calibration, only what `free` names and `hold` does not is fitted. Name "
            "something, such as rabi.y."
        )
    return chosen


def held_parameters(setup: Setup, hold: Any) -> tuple[frozenset[str], Parameters]:
    """The names in `hold` and their rows. One may also forbid a part that the setup lacks."""
    table = Parameters.of_fit(setup)
    names = hold.split(",") if isinstance(hold, str) else hold
    if not isinstance(names, list | tuple | set):
        return frozenset(), table.named("hold", hold)
    held = frozenset(str(name).strip() for name in names)
    kinds = {"noise", "leakage", "cavity", "demodulate", "scale_by"}
    kinds |= {f"noise.{name}" for name in noisy_names(setup.names)}
    rows = list(table.named("hold", sorted(held - kinds)))
    for kind in held & kinds:
        rows += [row for row in table if kind == row.part or row.name.startswith(f"{kind}.")]
    return held, table.among(rows)


def _set_angle(name: str, vector: Sequence[float], angle: str, value: float) -> checks.Vector:
    """Set a vector's polar or azimuthal angle, and keep its length and its other angle."""
    x, y, z = vector
    length = math.hypot(x, y, z) or float(name.startswith("initial"))  # the centre becomes pure
    if not length:
        raise InputError(f"{name} turns a vector that is 0. Give it a length in the setup.")
    angles = {"theta": math.atan2(math.hypot(x, y), z), "phi": math.atan2(y, x), angle: value}
    theta, phi = angles["theta"], angles["phi"]
    unit = math.sin(theta) * math.cos(phi), math.sin(theta) * math.sin(phi), math.cos(theta)
    x, y, z = (length * part if abs(part) > 1e-11 else 0.0 for part in unit)  # cos(π/2) is 0
    return x, y, z


def update_fields(
    fields: Mapping[str, Any], part: Part, index: int, values: Mapping[Parameter, Any]
) -> dict[str, Any]:
    """A part's fields with its values set. A detector's value overrides a tied one."""
    result = dict(fields)
    rows = [row for row in values if row.part == part and index in row.indices]
    for row in sorted(rows, key=lambda row: (not row.is_common, row.angle == "phi")):
        if row.angle:
            result[row.key] = _set_angle(row.name, result[row.key], row.angle, values[row])
        elif row.component is None:
            result[row.key] = values[row]
        else:
            old = result[row.key]
            result[row.key] = (*old[: row.component], values[row], *old[row.component + 1 :])
    return result
