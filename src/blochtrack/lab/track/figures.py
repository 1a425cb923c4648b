"""The figures of tracking: shots with their states, and predicted against observed outcomes."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from blochtrack.lab.track.result import PlottedShot
from blochtrack.lab.validation import BASES
from blochtrack.qubit.model.noise import DRIVES, LEAKAGE
from blochtrack.support.style import INK, PALETTE, key
from blochtrack.support.wording import axis_title


def _noise_title(name: str, time_unit: str | None) -> str:
    if name == LEAKAGE:
        return "P(leaked)"
    if name.endswith("offset") or not time_unit:
        return f"noise on\n{name}"
    return f"noise on\n{name} ({'rad' if name in DRIVES else '1'}/{time_unit})"


def shots(shown: Sequence[PlottedShot], time_unit: str | None) -> Figure:
    """For each shot: its record, its states and the noise. What is smoothed is dashed."""
    count = len(shown[0].signals)
    names = shown[0].noise_names
    heights = [1] * count + [2.2] + [1.2] * len(names)
    across = min(len(shown), 2)
    down = math.ceil(len(shown) / across)
    figure = Figure((1.5 + 6 * across, (0.2 + sum(heights)) * down), layout="constrained")
    for panel, (title, times, signals, states, past, *_) in zip(
        figure.subfigures(down, across, squeeze=False).flat, shown, strict=False
    ):
        axes = panel.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        lower = axes[count]
        for ax, (name, values) in zip(axes, signals.items(), strict=False):
            ax.stairs(values, times, baseline=None, color="0.45", lw=0.5)
            ax.set_ylabel(name)
        moving = [k for k in range(3) if np.ptp(states[:, k]) > 1e-9] or [2]
        for k in moving:
            lower.plot(times, states[:, k], color=PALETTE[k], lw=1)
            if past is not None:
                colour = PALETTE[k] if len(moving) > 1 else INK
                lower.plot(times, past[:, k], color=colour, lw=0.8, ls="--")
        lower.set(ylabel="Bloch vector", ylim=(-1.05, 1.05), xlim=(times[0], times[-1]))
        for row, (ax, name) in enumerate(zip(axes[count + 1 :], names, strict=True), 3):
            ax.plot(times, states[:, row], color=PALETTE[3], lw=1)
            if past is not None:
                ax.plot(times, past[:, row], color=INK, lw=0.8, ls="--")
            ax.set_ylabel(_noise_title(name, time_unit))
            if name == LEAKAGE:
                ax.set_ylim(-0.05, 1.05)
        axes[-1].set_xlabel(axis_title("t", time_unit))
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
