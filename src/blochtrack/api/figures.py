"""The figures of a fit and of tracking."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from blochtrack.api.tracked import Shown
from blochtrack.inference.checks.diagnostics import Diagnostics
from blochtrack.output.style import INK, PALETTE, key, log_axis


def shot(shown: Shown) -> Figure:
    title, times, signals, states = shown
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


def validation(table: pd.DataFrame, title: str) -> Figure:
    figure = Figure((4.4, 4.2), layout="constrained")
    ax = figure.subplots()
    ax.plot([0, 1], [0, 1], color=INK, ls=":", lw=0.8, label="an honest filter")
    ax.errorbar(
        table["predicted"],
        table["observed"],
        table["stderr"],
        fmt="o",
        ms=4,
        color=PALETTE[0],
        label="groups of shots",
    )
    ax.set(xlabel="predicted probability of +1", ylabel="observed frequency of +1", aspect=1)
    ax.set_title(title, fontsize="medium")
    ax.legend(loc="upper left")
    return figure


def fit(d: Diagnostics, title: str) -> Figure:
    """For each detector: the mean record, and the innovations' spectrum and histogram."""
    names, samples = d.setup.names, d.values.shape[1]
    figure = Figure((11, 0.6 + 2.7 * len(names)), layout="constrained")
    valid, innovations = d.valid, d.innovations
    starts, length = np.arange(0, samples, -(-samples // 60)), min(samples, 128)
    counts = np.add.reduceat(valid.sum(axis=0), starts).clip(1)
    times, model = (starts + np.diff(starts, append=samples) / 2) * d.dt, d.mean_signal()
    whole = valid[:, length - 1 :: length]
    for k, (name, (mean, spectrum, histogram)) in enumerate(
        zip(names, figure.subplots(len(names), 3, squeeze=False), strict=True)
    ):
        seen, due = (
            np.add.reduceat((x[:, :, k] * valid).sum(axis=0), starts) / counts
            for x in (d.values, model)
        )
        mean.plot(times, seen, ".", color=PALETTE[0], label="record")
        mean.plot(times, due, color=INK, lw=1, label="model")
        mean.set(xlabel="t (time unit of the setup)", ylabel=f"mean of {name}")
        pieces = innovations[:, : samples // length * length, k].reshape(len(valid), -1, length)[
            whole
        ]
        power = (np.abs(np.fft.rfft(pieces)) ** 2).mean(axis=0) / length
        spread = 2 / np.sqrt(len(pieces))
        spectrum.axhspan(1 - spread, 1 + spread, color=INK, alpha=0.15, lw=0, label="white, 95 %")
        spectrum.plot(np.fft.rfftfreq(length, d.dt), power, color=PALETTE[0], lw=1, label="record")
        spectrum.set(
            xlabel="frequency",
            ylabel="power of the innovations",
            ylim=(0, 1.5 * max(power.max(), 1)),
        )
        edges = np.linspace(-5, 5, 51)
        histogram.hist(
            innovations[:, :, k][valid].clip(-5, 5),
            edges.tolist(),
            density=True,
            color=PALETTE[0],
            log=True,
            label="record",
        )
        histogram.plot(
            edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color=INK, lw=1, label="normal"
        )
        log_axis(histogram.yaxis, 1e-6, 1)
        histogram.set(xlabel="innovation", ylabel="density")
        for ax in (mean, spectrum, histogram) if k == 0 else ():
            ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small")
    figure.suptitle(title)
    return figure
