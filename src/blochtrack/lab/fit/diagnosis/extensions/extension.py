"""What every extension gives: a wider model, with the evidence for it and the harm without it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.records.options import named


class Remedy(NamedTuple):
    """Keywords of `fit` that may pose the wider model."""

    cause: str  # as in "a model with ..."
    keywords: dict[str, Any]

    def typed(self) -> str:
        """Write the keywords as the user would."""
        values = {k: ",".join(v) if isinstance(v, list) else v for k, v in self.keywords.items()}
        return " and ".join(f"{named(key)} {value}" for key, value in values.items())


@dataclass(frozen=True)
class Extension:
    """A way in which a model is too narrow for a record."""

    code: str
    seen: str  # a sentence on what the record shows, with its size
    advice: str  # what to do unless a remedy has been fitted
    gain: float  # in log-likelihood for each sample, less the charge for its parameters
    harm: float
    remedies: tuple[Remedy, ...] = ()  # that a fit has yet to try
    has_other_samples: bool = False  # under its remedy, so that the likelihoods do not compare
    remedy: dict[str, Any] = field(default_factory=dict)  # that has won
    wider: Diagnostics | None = None  # under its model, where that has been fitted

    @property
    def is_misfit(self) -> bool:
        """Tell whether the narrow model cannot be trusted."""
        return self.harm >= harm.MISFIT

    def finding(self) -> Finding:
        """Word it for the user."""
        return Finding(self.code, f"{self.seen} {self.advice}", self.is_misfit, self.remedy)
