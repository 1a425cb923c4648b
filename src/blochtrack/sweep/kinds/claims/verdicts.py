"""How a computed value is judged against the paper."""

import math
from dataclasses import dataclass
from typing import Any

SIGMAS = 4
ROUNDING = 1e-9  # allowed where the paper's statement is exact


@dataclass(frozen=True)
class Claim:
    """`relation` is how the computed value should stand to the paper's: equal, greater or at most.

    `digit` is the place of the paper's last printed digit, or 0 for an exact statement.
    `resolution` is the least deviation that the test must be able to see, if it is to agree.
    """

    claim: str
    paper: float
    computed: float
    stderr: float = 0.0
    digit: float = 0.0
    resolution: float = math.inf
    relation: str = "equal"
    note: str = ""

    @property
    def tolerance(self) -> float:
        return self.digit / 2 + SIGMAS * self.stderr + ROUNDING

    @property
    def verdict(self) -> str:
        excess = self.computed - self.paper
        if not math.isfinite(excess + self.tolerance):
            return "inconclusive"
        against = {"equal": abs(excess), "greater": -excess, "at most": excess}[self.relation]
        if against > self.tolerance:
            return "differs"
        if self.relation == "greater":
            return "agrees" if against < -self.tolerance else "inconclusive"
        sharp = SIGMAS * self.stderr <= (self.digit / 2 or self.resolution)
        return "agrees" if sharp else "inconclusive"

    def row(self) -> dict[str, Any]:
        names = ["claim", "paper", "computed", "stderr", "tolerance", "verdict", "note", "relation"]
        return {name: getattr(self, name) for name in names}
