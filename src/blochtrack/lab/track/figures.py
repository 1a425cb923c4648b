"""The figures of tracking: shots with their states, and predicted against observed outcomes."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from blochtrack.lab.track.result import PlottedShot
from blochtrack.lab.validation import BASES
from blochtrack.support.style import INK, PALETTE, key

_TIME = "t (time unit of the setup)"


def shots(shown: Sequence[PlottedShot]) -> Figure:
    """For each shot: its record above its states. The smoothed state is dashed."""
    count = len(shown[0].signals)
    across = min(len(shown), 2)
    down = math.ceil(len(shown) / across)
    figure = Figure((1.5 + 6 * across, (2.4 + count) * down), layout="constrained")
    for panel, (title, times, signals, states, past, *_) in zip(
        figure.subfigures(down, across, squeeze=False).flat, shown, strict=False
    ):
        *upper, lower = panel.subplots(count + 1, sharex=True, height_ratios=[1] * count + [2.2])
        for ax, (name, values) in zip(upper, signals.items(), strict=True):
            ax.stairs(values, times, baseline=None, color="0.45", lw=0.5)
            ax.set_ylabel(name)
        moving = [k for k in range(3) if np.ptp(states[:, k]) > 1e-9] or [2]
        for k in moving:
            lower.plot(times, states[:, k], color=PALETTE[k], lw=1)
            if past is not None:
                colour = PALETTE[k] if len(moving) > 1 else INK
                lower.plot(times, past[:, k], color=colour, lw=0.8, ls="--")
        lower.set(
            xlabel=_TIME, ylabel="Bloch vector", ylim=(-1.05, 1.05), xlim=(times[0], times[-1])
        )
        panel.suptitle(title)
        keys = [key("xyz"[k], color=PALETTE[k]) for k in moving]
        if past is not None:
            keys.append(key("smoothed", ls="--", lw=0.8))
        lower.legend(handles=keys, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def validation(table: pd.DataFrame, title: str) -> Figure:
    figure = Figure((4.4, 4.2), layout="constrained")
    ax = figure.subplots()
    ax.plot([0, 1], [0, 1], color=INK, ls=":", lw=0.8, label="an honest filter")
    groups = table.groupby("axis") if "axis" in table else [("", table)]
    for axis, rows in groups:
        label = f"along {axis}" if axis else "groups of shots"
        colour = PALETTE[BASES.index(str(axis or "x"))]
        points = rows["predicted"], rows["observed"], rows["stderr"]
        ax.errorbar(*points, fmt="o", ms=4, color=colour, label=label)
    ax.set(xlabel="predicted probability of +1", ylabel="observed frequency of +1", aspect=1)
    ax.set_ylim(-0.05, 1.05)
    ax.set_title(title, fontsize="medium")
    ax.legend(loc="upper left")
    return figure
