"""What a job hands to the merge for one point, and how that is written as a part's text."""

import base64
import io
import json
from typing import NamedTuple

import numpy as np

from blochtrack.sweep.kinds.statistic.estimate import Estimate
from blochtrack.sweep.kinds.statistic.thinning import Shifts
from blochtrack.sweep.kinds.statistic.values import Layout, Values


class Outcome(NamedTuple):
    dt: float
    simulated: int
    unsettled: list[str]  # the names that have no limit for short steps
    estimate: Estimate
    kept: list[Values]  # at each level, if `reduce` has yet to see the other shards' too

    def to_text(self) -> str:
        estimate = self.estimate
        kept = [(values.layout, values.forms) for values in self.kept]
        header = json.dumps([*self[:3], estimate.layout, kept])
        arrays = [*estimate.shifts, *estimate[2:], *(values.array for values in self.kept)]
        np.savez_compressed(file := io.BytesIO(), *arrays)
        return f"{header}\n{base64.b64encode(file.getvalue()).decode()}"

    @classmethod
    def from_text(cls, text: str) -> "Outcome":
        header, content = text.split("\n")
        dt, simulated, unsettled, layout, kept = json.loads(header)
        arrays = iter(np.load(io.BytesIO(base64.b64decode(content))).values())
        shifts = Shifts(*(next(arrays) for _ in Shifts._fields))
        rest = [next(arrays) for _ in Estimate._fields[2:]]
        levels = [
            Values(Layout(*map(tuple, own)), array, tuple(forms))
            for (own, forms), array in zip(kept, arrays, strict=True)
        ]
        estimate = Estimate(Layout(*map(tuple, layout)), shifts, *rest)
        return cls(dt, simulated, unsettled, estimate, levels)
