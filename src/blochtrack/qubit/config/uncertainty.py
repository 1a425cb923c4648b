"""How well a fit knows a setup's values, as a setup file keeps it under `fit`."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from blochtrack.qubit.config.fields import Number, Section
from blochtrack.support.errors import InputError

_ROUNDING = 1e-4  # of a correlation


class Uncertainty(Section):
    """The names are those of a sweep, and None stands for an infinite time."""

    values: dict[str, Number | None] = Field(
        {}, description="What was fitted. A value that has since been changed counts as exact."
    )
    covariance: dict[str, dict[str, Number]] | None = Field(
        None, description="Of the values that the record determines, by two names."
    )
    undetermined: dict[str, Number | None] = Field(
        {}, description="For each of the others, a second value that the record allows."
    )

    @model_validator(mode="after")
    def _check_covariance(self) -> Self:
        rows = self.covariance or {}
        remedy = "Restore the file or fit again. To state a value, change it in the setup alone."
        for name in [*rows, *self.undetermined]:
            if name not in self.values:
                raise InputError(f"values lacks {name}. {remedy}")
        for name, row in rows.items():
            if odd := row.keys() ^ rows.keys():
                raise InputError(f"covariance of {name}: {min(odd)} is not in every row. {remedy}")
        if rows:
            matrix = np.array([[rows[a][b] for b in rows] for a in rows])
            errors = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
            correlation = matrix / errors / errors[:, None]
            is_symmetric = np.allclose(correlation, correlation.T, 0, _ROUNDING)
            if not is_symmetric or np.linalg.eigvalsh(correlation)[0] < -_ROUNDING * len(rows):
                raise InputError(f"covariance is not symmetric and positive. {remedy}")
        return self
