"""What every extension gives: a wider model, with the evidence for it and the harm without it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.fit.estimation.terms import Posed
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.options import named


class Remedy(NamedTuple):
    """A wider model. It has a `start` near the present one, or its keywords pose a new search."""

    cause: str  # as in "a model with ..."
    keywords: dict[str, Any]  # of `fit`, unless only the guess can state it
    start: Callable[[Problem, Model], Posed] | None = None
    group: str = ""  # then its name in `hold`

    @property
    def names(self) -> list[str]:
        """List the names by which `hold` forbids it."""
        options = [key for key in self.keywords if key != "free"]
        return options or [*self.keywords.get("free", ()), *filter(None, [self.group])]

    def typed(self) -> str:
        """Write the keywords as the user would."""
        values = {k: ",".join(v) if isinstance(v, list) else v for k, v in self.keywords.items()}
        return " and ".join(f"{named(key)} {value}" for key, value in values.items())


@dataclass(frozen=True)
class Extension:
    """A way in which a model is too narrow for a record."""

    code: str  # empty if it only frees a value that the guess says nothing of
    seen: str  # a sentence on what the record shows, with its size
    advice: str  # what to do unless a remedy wins
    gain: float  # in log-likelihood for each sample, less the charge for its parameters
    harm: float  # as a quick test estimates it
    remedies: tuple[Remedy, ...] = ()
    has_other_samples: bool = False  # under its remedy, so that the likelihoods do not compare
    subject: str = ""  # the parameter or the kind of noise that its remedy adds
    needed: float = SIGNIFICANT  # the gain in log-likelihood that a remedy has to make

    @property
    def name(self) -> str:
        """Tell it from other extensions, and know it again under another model."""
        return self.subject or f"{self.code} {[remedy.cause for remedy in self.remedies]}"

    @property
    def is_dear(self) -> bool:
        """Tell whether only a new search can try it."""
        return bool(self.remedies) and not any(remedy.start for remedy in self.remedies)

    @property
    def is_misfit(self) -> bool:
        """Tell whether the narrow model cannot be trusted."""
        return self.harm >= harm.MISFIT

    def finding(self) -> Finding:
        """Word it for the user, where no wider model explains it."""
        return Finding(self.code, f"{self.seen} {self.advice}", self.is_misfit)
