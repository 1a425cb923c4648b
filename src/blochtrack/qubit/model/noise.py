"""Classical noise on a setup's parameters, and leakage out of the qubit's two levels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar

from blochtrack.support import checks
from blochtrack.support.errors import InputError, located, suggest

NOISE_KINDS = "gaussian", "line", "telegraph"
DRIVES = "rabi.x", "rabi.y", "rabi.z"
RATES = "rate_up", "rate_down"
LEAKAGE = "leakage"  # its name among the paths of the noise
MAX_TERMS = 32
Part = TypeVar("Part")


def check_share(name: str, value: Any) -> float:
    if not 0 < (share := checks.finite(name, value)) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}. Write 10 % as 0.1.")
    return share


@dataclass(frozen=True)
class Noise:
    """A stationary random process that is added to a parameter. Each shot has its own path.

    Args:
        size: the rms of a "gaussian" term, the amplitude of a "line", or the upper value of a
            "telegraph", whose lower one is 0.
        time: the correlation time T, with which the autocovariance falls as exp(-t / T). None is
            infinite, so that the value holds for a whole shot. A line has none.
        kind: "gaussian" for an Ornstein-Uhlenbeck process, "line" for a cosine with a random
            phase, or "telegraph".
        frequency: of a line, in cycles.
        share: the fraction of the time in which a telegraph is on. It is 0.5 unless given.
        levels: the number of values or phases among which the filter `bayes` decides. None
            chooses it from the size.

    Example:
        >>> Noise(0.6, kind="line", frequency=0.7).variance
        0.18
    """

    size: float
    time: float | None = None
    kind: str = "gaussian"
    frequency: float | None = None
    share: float | None = None
    levels: int | None = None

    def __post_init__(self) -> None:
        values = vars(self)
        values["kind"] = checks.choice(NOISE_KINDS)("kind", self.kind)
        values["size"] = checks.not_negative("size", self.size)
        values["time"] = checks.lifetime("time", self.time)
        unused = {
            "gaussian": ("frequency", "share"),
            "line": ("time", "share"),
            "telegraph": ("frequency", "levels"),
        }
        for key in unused[self.kind]:
            if values[key] is not None:
                meant = {"frequency": ", or give kind: line", "share": ", or give kind: telegraph"}
                raise InputError(
                    f"{key} = {values[key]!r} has no meaning for the kind {self.kind}. Remove "
                    f"it{meant.get(key, '')}."
                )
        if self.kind == "line":
            if self.frequency is None:
                raise InputError("a line needs its frequency, in cycles. Give one, such as 0.7.")
            values["frequency"] = checks.positive("frequency", self.frequency)
        if self.kind == "telegraph":
            values["share"] = check_share("share", 0.5 if self.share is None else self.share)
        if self.levels is not None:
            values["levels"] = checks.whole("levels", self.levels, 3)

    @property
    def rate(self) -> float:
        """1 / time"""
        return 1 / self.time if self.time else 0.0

    @property
    def angular_frequency(self) -> float:
        return math.tau * (self.frequency or 0.0)

    @property
    def mean(self) -> float:
        return self.size * (self.share or 0.0)

    @property
    def variance(self) -> float:
        if self.share:
            return self.size**2 * self.share * (1 - self.share)
        return self.size**2 / (2 if self.kind == "line" else 1)

    def step_average(self, step: float) -> float:
        """The factor by which its deviation from the mean shrinks, if that is held for a step.

        A line then has its exact mean over the step, and any other term its spectral density at 0.
        """
        if self.kind == "line":
            half = self.angular_frequency * step / 2
            return math.sin(half) / half if half else 1.0
        half = self.rate * step / 2
        return math.sqrt(math.tanh(half) / half) if half else 1.0


@dataclass(frozen=True)
class Leakage:
    """A third level, which the qubit enters from z = +1 and leaves for z = +1.

    Args:
        rate: at which z = +1 leaks.
        time: the mean stay in the third level. None is infinite.
        signal: the u that each dispersive detector shows meanwhile.

    Example:
        >>> Leakage(rate=0.03, time=10, signal=1.3).return_rate
        0.1
    """

    rate: float
    time: float | None = None
    signal: float = 1.0

    def __post_init__(self) -> None:
        vars(self).update(
            rate=checks.not_negative("rate", self.rate),
            time=checks.lifetime("time", self.time),
            signal=checks.finite("signal", self.signal),
        )

    @property
    def return_rate(self) -> float:
        return 1 / self.time if self.time else 0.0

    def transitions(self, time: float) -> tuple[float, float, float]:
        """The probabilities to leak from z = +1 and to return, and the coherence that is left."""
        total = self.rate + self.return_rate
        duration = -math.expm1(-total * time) / total if total else 0.0
        return self.rate * duration, self.return_rate * duration, math.exp(-self.rate * time / 2)


class NoiseTerms(Mapping[str, tuple[Noise, ...]]):
    """The terms on each noisy name. Unlike a dict it cannot change, so a setup can be hashed."""

    def __init__(self, terms: Mapping[str, tuple[Noise, ...]]) -> None:
        self._terms = dict(terms)

    def __getitem__(self, name: str) -> tuple[Noise, ...]:
        return self._terms[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    def __hash__(self) -> int:
        return hash(frozenset(self._terms.items()))

    def __repr__(self) -> str:
        return repr(self._terms)


def from_fields(kind: type[Part], given: Any) -> Part:
    """Build a `Noise` or a `Leakage` from a dict, unless it is one."""
    if isinstance(given, kind):
        return given
    declared: Any = kind
    keys = [field.name for field in fields(declared)]
    if not isinstance(given, Mapping):
        raise InputError(
            f"expected keys with values, as in {{{keys[0]}: 0.5, time: 20}}, not {given!r}."
        )
    for key in given:
        if key not in keys:
            raise InputError(f"unknown key '{key}'. {suggest(key, keys)}")
    for field in fields(declared):
        if field.default is MISSING and field.name not in given:
            raise InputError(f"the key '{field.name}' is missing. Add it.")
    return kind(**given)


def noisy_names(detectors: Sequence[str]) -> list[str]:
    """The names that can have noise, in the order in which a setup keeps them."""
    return ["offset", *(f"detectors.{name}.offset" for name in detectors), *DRIVES, *RATES]


def check_noisy_name(name: object, detectors: Sequence[str]) -> None:
    if name not in (valid := noisy_names(detectors)):
        raise InputError(
            f"'{name}' cannot have noise. These can: {', '.join(valid)}. A detuning is rabi.z."
        )


def check_noise(given: Any, detectors: Sequence[str]) -> NoiseTerms:
    """Each name may have a term or a list of them, and each term may be a dict."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"noise must map names to terms, as in {{'rabi.z': Noise(0.5, 20)}}, not {given!r}."
        )
    if not given:
        return NoiseTerms({})
    with located("noise"):
        for name in given:
            check_noisy_name(name, detectors)
        terms = {
            name: _check_terms(name, given[name])
            for name in noisy_names(detectors)
            if name in given
        }
        if (count := sum(map(len, terms.values()))) > MAX_TERMS:
            raise InputError(f"there are {count} terms, and the limit is {MAX_TERMS}. Merge some.")
    return NoiseTerms({name: listed for name, listed in terms.items() if listed})


def _check_terms(name: str, given: Any) -> tuple[Noise, ...]:
    is_list = isinstance(given, list | tuple)
    terms = []
    for number, stated in enumerate(given if is_list else [given]):
        with located(f"{name}.{number}" if is_list else name):
            terms.append(from_fields(Noise, stated))
            if name in RATES and terms[-1].kind != "telegraph":
                raise InputError(
                    f"the kind {terms[-1].kind} would make the rate negative. Give kind: telegraph."
                )
    return tuple(terms)
