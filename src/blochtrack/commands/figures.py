"""The figures that the commands draw."""

import numpy as np
from matplotlib.figure import Figure

from blochtrack.studies.drawing import PALETTE, key


def shot(
    times: np.ndarray, signals: dict[str, np.ndarray], states: np.ndarray, title: str
) -> Figure:
    figure = Figure((7.5, 2.2 + 1.0 * len(signals)), layout="constrained")
    heights = [1] * len(signals) + [2.2]
    *upper, lower = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for ax, (name, values) in zip(upper, signals.items(), strict=True):
        ax.stairs(values, times, baseline=None, color="0.45", lw=0.5)
        ax.set_ylabel(name)
    for values, colour in zip(states.T, PALETTE, strict=False):
        lower.plot(times, values, color=colour, lw=1)
    lower.set(xlabel="t (time unit of the setup)", ylabel="Bloch vector", ylim=(-1.05, 1.05))
    lower.set_xlim(times[0], times[-1])
    figure.suptitle(title)
    keys = [key(name, color=colour) for name, colour in zip("xyz", PALETTE, strict=False)]
    lower.legend(handles=keys, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
