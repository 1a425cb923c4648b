"""What the fit of a setup adds to the error of an answer, and how the answer says so."""

import math
from typing import Any, NamedTuple

from blochtrack.support import wording


class FitError(NamedTuple):
    """The standard errors that a fitted setup passes on. They are None for any other setup."""

    answer: float | None = None  # of the best design's F, or of a purification's last ⟨r⟩
    ceiling: float | None = None
    baseline: float | None = None  # of the F without an estimator, or without a loop
    warning: str = ""  # names the undetermined values on which the answer depends

    def with_error(self, value: float, error: float) -> str:
        """Give the answer with its whole error, and the fit's part of it."""
        text = wording.with_error(value, math.hypot(error, self.answer or 0))
        if self.answer is None:
            return text
        if self.answer < error / 10:
            return f"{text} (next to none of that from the setup's fit)"
        return (
            f"{text} (the setup's fit alone gives +/- {wording.rounded(self.answer, self.answer)})"
        )

    def columns(self, error: float | None) -> dict[str, Any]:
        """Give a summary's columns from the answer's other errors, or from None for a baseline."""
        part = self.baseline if error is None else self.answer
        total = {"answer_error": math.hypot(error or 0, part or 0)}
        return total if part is None else total | {"fit_error": part}
