"""The keys of a `claims` study."""

from typing import Literal

from blochtrack.sweep.config.study import Study


class ClaimsStudy(Study):
    """Checks every claim of the paper, and writes claims.csv."""

    export = "claims.csv"
    kind: Literal["claims"]

    def tables(self) -> list[str]:
        return ["claims", "trajectory", "sphere", "correlators"]

    def figures(self) -> list[str]:
        return ["figure", *self.tables()[1:]]
