"""What a check finds, and the status that follows from all findings."""

from collections.abc import Iterable
from dataclasses import dataclass

STATUSES = "ok", "doubtful", "misfit"


@dataclass(frozen=True)
class Finding:
    """Something that is wrong or in doubt.

    Attributes:
        code: a word for programs to test, such as "offset".
        message: the cause, its size and the remedy.
        misfit: whether the values and the states cannot be trusted because of it.
    """

    code: str
    message: str
    misfit: bool = False


def status_of(findings: Iterable[Finding]) -> str:
    return STATUSES[max((1 + finding.misfit for finding in findings), default=0)]
