"""Trajectories as a table with a row for each shot and time, or as an xarray Dataset."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from blochtrack.qubit.model.noise import LEAKAGE
from blochtrack.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def by_axis(states: np.ndarray, ending: str = "") -> dict[str, np.ndarray]:
    return {axis + ending: states[:, :, k] for k, axis in enumerate("xyz")}


def by_name(noise: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Name the noise's paths as columns."""
    return {name if name == LEAKAGE else f"noise.{name}": path for name, path in noise.items()}


class Trajectories(NamedTuple):
    """Some shots from their state number `first` on. A shot has the states 0 to its length."""

    labels: np.ndarray
    starts: np.ndarray  # what each shot adds to `times`
    times: np.ndarray
    lengths: np.ndarray
    columns: dict[str, np.ndarray]  # each [shot, time]
    first: int = 0

    def rows(self, every: int = 1) -> dict[str, np.ndarray]:
        """Each `every`-th state and each shot's last. A later stretch repeats no state."""
        numbers, ends = self.first + np.arange(len(self.times)), self.lengths[:, None]
        kept = (numbers <= ends) & ((numbers % every == 0) | (numbers == ends)) & (ends > 0)
        kept[:, 0] &= self.first == 0
        shot, time = np.nonzero(kept)
        keys = {"shot": self.labels[shot], "t": self.starts[shot] + self.times[time]}
        return keys | {name: values[kept] for name, values in self.columns.items()}

    def to_pandas(self, every: int = 1) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.rows(every))

    def to_xarray(self) -> "xr.Dataset":
        try:
            import xarray as xr
        except ImportError:
            raise InputError("to_xarray needs xarray. Run `pip install xarray`.") from None
        start = {"start": ("shot", self.starts)} if self.starts.any() else {}
        variables = {name: (("shot", "t"), values) for name, values in self.columns.items()}
        return xr.Dataset(variables, {"shot": self.labels, "t": self.times} | start)
