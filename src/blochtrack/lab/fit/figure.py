"""The figure of a fit: the record against the model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blochtrack.lab import spectra
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.likelihood.jumps import is_qnd
from blochtrack.support.style import INK, PALETTE, log_axis
from blochtrack.support.wording import axis_title

_LEGEND_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
_OF_SINGLE_SAMPLES = {"clipping", "outliers"}  # findings whose cause bins would hide


def _draw_mean_record(ax: Axes, excerpt: Diagnostics, k: int, unit: str | None) -> None:
    samples = excerpt.values.shape[1]
    starts = np.arange(0, samples, math.ceil(samples / 60))
    times = (excerpt.skipped + starts + np.diff(starts, append=samples) / 2) * excerpt.dt
    counts = np.add.reduceat(excerpt.valid, starts, axis=1, dtype=int)
    observed, expected = (
        np.add.reduceat(x[:, :, k] * excerpt.valid, starts, axis=1)
        for x in (excerpt.values, excerpt.mean_signal())
    )
    total = counts.sum(axis=0).clip(1)
    residuals = observed - expected - counts * (observed - expected).sum(axis=0) / total
    if len(residuals) > 4:
        error = np.linalg.norm(residuals, axis=0) / total
    else:
        error = excerpt.noise[k] / np.sqrt(total)
    mean = observed.sum(axis=0) / total
    ax.errorbar(times, mean, error, fmt=".", color=PALETTE[0], lw=0.8, label="record")
    if not excerpt.is_discrete:
        ax.plot(times, expected.sum(axis=0) / total, color=INK, lw=1, label="model")
    ax.set(
        xlabel=axis_title("time in a shot or segment", unit),
        ylabel=f"mean of {excerpt.setup.names[k]}",
    )


def _draw_spectrum(ax: Axes, excerpt: Diagnostics, k: int, unit: str | None) -> None:
    size = int(
        min(max(excerpt.count // 200, 32), 1024, np.median(excerpt.lengths[excerpt.lengths > 0]))
    )
    if spectrum := spectra.welch(excerpt.innovations[:, :, k], excerpt.lengths, size):
        power = spectrum.power[: size // 2]
        spread = 2 / math.sqrt(spectrum.pieces)
        ax.axhspan(1 - spread, 1 + spread, color=INK, alpha=0.15, lw=0, label="white, 95 %")
        ax.plot(
            np.arange(len(power)) / size / excerpt.dt, power, color=PALETTE[0], lw=1, label="record"
        )
        ax.set(
            xlabel=axis_title("frequency", unit and f"cycles/{unit}"),
            ylabel="power of the innovations",
        )
        ax.set_ylim(0, 1.3 * max(power.max(initial=0), 1))


def _draw_histogram(ax: Axes, excerpt: Diagnostics, k: int) -> None:
    """Under QND detectors the two levels' peaks, since jumps give the innovations long tails."""
    if is_qnd(excerpt.setup):
        values = excerpt.values[:, :, k][excerpt.valid]
        width = excerpt.noise[k]
        centres = np.array([-1.0, 1.0])
        label = f"{excerpt.setup.names[k]}, calibrated"
    else:
        values = excerpt.innovations[:, :, k][excerpt.valid]
        width = 1.0
        centres = np.zeros(2)
        label = "innovation"
    edges = np.linspace(-1, 1, 81) * (centres[1] + 6 * width)
    clipped = values.clip(edges[0], edges[-1])
    ax.hist(clipped, edges.tolist(), density=True, color=PALETTE[0], log=True, label="record")
    up = (1 + excerpt.signal(k)[excerpt.valid].mean()) / 2
    peaks = np.exp(-(((edges[:, None] - centres) / width) ** 2) / 2) / width / math.sqrt(math.tau)
    if excerpt.calibration and is_qnd(excerpt.setup):
        scale = excerpt.calibration.scale(excerpt.setup, excerpt.dt)
        peaks = np.exp(np.column_stack(excerpt.calibration.emission.log_densities(edges, scale)))
    ax.plot(edges, peaks @ [1 - up, up], color=INK, lw=1, label="model")
    log_axis(ax.yaxis, 1e-6, 1)
    ax.set(xlabel=label, ylabel="density", ylim=(0.3 / len(values) / (edges[1] - edges[0]), None))


def _draw_iq_plane(ax: Axes, excerpt: Diagnostics, k: int, single: bool) -> None:
    """Single samples, or bins just wide enough to show the levels if the qubit rests that long."""
    plane = excerpt.planes[k]
    longest = min(plane.shape[1] // 2, 0.2 / (excerpt.coarseness + 1e-9))
    span = 1 if single else int(max(min(10 * excerpt.noise[k] ** 2, longest), 1))
    inside = np.arange(plane.shape[1]) < excerpt.lengths[:, None]
    shape = len(plane), plane.shape[1] // span, span
    means, valid = (x[:, : shape[1] * span].reshape(shape).mean(axis=2) for x in (plane, inside))
    points = means[valid == 1]
    centre = 1j * np.median(points.imag)
    ax.hist2d(points.real, (points - centre).imag, 70, norm="log", cmap="mako_r", rasterized=True)
    ax.plot([-1, 1], [0, 0], "x", color=PALETTE[1], mew=2, label="fitted levels")
    binning = f", in bins of {span}" if span > 1 else ""
    ax.set(xlabel=f"along the IQ angle{binning}", ylabel="across it")
    ax.set_aspect(1, adjustable="datalim")


def _draw_dwell_times(
    ax: Axes, excerpt: Diagnostics, visits: pd.DataFrame, unit: str | None
) -> None:
    """Draw the Kaplan–Meier survival function of the visits, which a shot's end censors."""
    first_starts = visits.groupby("shot")["start"].transform("min")
    for z, colour in (1, PALETTE[1]), (-1, PALETTE[0]):
        of_level = visits[(visits["z"] == z) & (visits["start"] > first_starts)]
        times = (of_level["stop"] - of_level["start"]).to_numpy()
        ended = of_level["complete"].to_numpy()
        if not ended.any():
            continue
        order = np.lexsort((~ended, times))
        survival = np.cumprod(1 - ended[order] / np.arange(len(order), 0, -1))
        curve = np.append(0, times[order]), np.append(1, survival)
        ax.step(*curve, where="post", color=colour, label=f"z = {z:+d}")
        rate = (0.5 - z * (excerpt.setup.excited_population - 0.5)) / (excerpt.setup.t1 or math.inf)
        t = np.linspace(0, times.max())
        ax.plot(t, np.exp(-rate * t), color=INK, lw=0.8, label="fitted rate" if z < 0 else None)
    log_axis(ax.yaxis, 1e-3, 1)
    ax.set(xlabel=axis_title("dwell time", unit), ylabel="fraction of longer visits")
    ax.set_ylim(0.5 / max(len(visits) / 2, 2), 1.2)


def fit(
    excerpt: Diagnostics, visits: pd.DataFrame | None, title: str, codes: set[str], unit: str | None
) -> Figure:
    """For each detector: the mean record, the spectrum, a histogram and the IQ plane."""
    panels: list[Callable[[Axes], None]] = []
    for k, plane in enumerate(excerpt.planes):
        drawers: list[Callable[..., None]] = [
            partial(_draw_mean_record, unit=unit),
            partial(_draw_spectrum, unit=unit),
        ]
        if not excerpt.is_discrete:
            drawers.append(_draw_histogram)
        if plane.dtype.kind == "c":
            drawers.append(partial(_draw_iq_plane, single=bool(codes & _OF_SINGLE_SAMPLES)))
        panels += [partial(draw, excerpt=excerpt, k=k) for draw in drawers]
    if visits is not None and visits["complete"].any():
        panels.append(partial(_draw_dwell_times, excerpt=excerpt, visits=visits, unit=unit))
    across = 4 if len(panels) % 4 == 0 else min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = Figure((3.6 * across, 0.5 + 3 * down), layout="constrained")
    for number, draw in enumerate(panels, 1):
        draw(ax := figure.add_subplot(down, across, number))
        if ax.get_legend_handles_labels()[0]:
            ax.legend(**_LEGEND_ABOVE, ncols=3, fontsize="small", columnspacing=1)
    figure.suptitle(title)
    return figure
