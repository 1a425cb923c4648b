"""What a check finds, and the status that follows from all findings."""

import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

VERDICTS = {
    "ok": "The model fits, so the values and the states can be used.",
    "doubtful": "The values and the states can be used, with what the findings say.",
    "misfit": "The model does not fit, so neither the values nor the states can be trusted.",
}
STATUSES = tuple(VERDICTS)


@dataclass(frozen=True)
class Finding:
    """Something that is wrong or in doubt.

    Attributes:
        code: a word for programs to test, such as "offset".
        message: the cause, its size and the remedy.
        misfit: whether the values and the states cannot be trusted because of it.
        remedy: the keywords that mend it, to be added to the call. Its `free` adds to what is free
            already. It is empty unless the fit has tried them.
    """

    code: str
    message: str
    misfit: bool = False
    remedy: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "misfit", bool(self.misfit))  # NumPy's booleans cannot be stored


def status_of(findings: Iterable[Finding]) -> str:
    return STATUSES[max((1 + finding.misfit for finding in findings), default=0)]


def merged(first: Iterable[Finding], more: Iterable[Finding]) -> list[Finding]:
    """The misfits, then the doubts. Of `more`, those are left out that `first` already makes."""
    first = list(first)
    new = [f for f in more if not any(g.code == f.code and g.misfit >= f.misfit for g in first)]
    return sorted(first + new, key=lambda finding: not finding.misfit)


def in_words(findings: Sequence[Finding], sentence: str = "") -> list[str]:
    """The lines that open a report: the status, and then each finding."""
    status = status_of(findings)
    lines = [f"  {f.code}: {f.message}" for f in findings]
    wrapped = [
        part
        for line in lines
        for part in textwrap.wrap(line, 100, subsequent_indent="    ", break_on_hyphens=False)
    ]
    return [
        f"Status: {status}. {sentence or VERDICTS[status]}",
        *(wrapped if sys.stdout.isatty() else lines),
    ]


def repeated(own: Iterable[Finding], of_the_fit: Iterable[Finding]) -> list[Finding]:
    """The findings on a record, with the findings and remedies that its fitted setup brings."""
    of_the_fit = list(of_the_fit)
    tried = {f.code: f.remedy for f in of_the_fit if f.remedy}
    own = [replace(f, remedy=f.remedy or tried.get(f.code, {})) for f in own]
    return merged(
        own, (replace(f, message=f"When the setup was fitted: {f.message}") for f in of_the_fit)
    )


def codes_of(findings: Iterable[Finding]) -> str:
    return " ".join(dict.fromkeys(finding.code for finding in findings))
