"""Samples of unequal width, and a record that comes in pieces."""

import numpy as np

from blochtrack.errors import InputError
from blochtrack.estimators import Estimator, Window
from blochtrack.estimators.own import Own
from blochtrack.estimators.runner import Runner
from blochtrack.estimators.shaped import Shaped
from blochtrack.estimators.windows import Rectangular


def widths_between(edges: np.ndarray, usual: float | None) -> tuple[float, np.ndarray]:
    """Give the usual width and each sample's (n,), from the times of the edges (n + 1,).

    Widths that differ from the usual one by rounding are set to it.
    """
    if edges.ndim != 1 or edges.dtype.kind not in "iuf" or len(edges) < 2:
        raise InputError(
            "dt must be a number, or the times of the samples' edges, not an array of the shape "
            f"{edges.shape}."
        )
    widths = np.diff(edges.astype(float))
    for i in np.flatnonzero(~((widths > 0) & np.isfinite(widths)))[:1]:
        raise InputError(
            f"the times must rise, but go from {edges[i]} to {edges[i + 1]} at index {i}."
        )
    rounding = 1e-12 * widths.max()
    if edges.dtype.kind == "f":
        rounding += 4 * np.spacing(np.abs(edges).max())
    typical = usual or float(np.sort(widths)[len(widths) // 2])
    same = np.abs(widths - typical) <= rounding
    usual = usual or float(f"{widths[same].mean():.14g}")
    return usual, np.where(same, usual, widths)


def set_start_time(time: float, runner: Runner) -> Runner:
    """Set a fresh runner's clock. A continued simulation keeps its order of the detectors."""
    dt = runner.estimator.dt
    runner.samples = 0 if isinstance(runner.estimator, Window) else round(time / dt) % 2
    runner.shift = time - runner.samples * dt
    return runner


def check_widths(estimator: Estimator, widths: np.ndarray, samples: int) -> None:
    if len(widths) != samples:
        raise InputError(
            f"dt must be a number, or the {samples + 1} times of the samples' edges, not "
            f"{len(widths) + 1} times."
        )
    if isinstance(estimator, Own) and (widths != estimator.dt).any():
        raise InputError(
            f"{estimator.function} is given one dt, but the samples differ in width. Leave out "
            "those of another width."
        )
    if isinstance(estimator, Rectangular | Shaped) and (widths[:-1] != estimator.dt).any():
        raise InputError(
            "this window needs samples of one width, except for the last. Use exponential."
        )
