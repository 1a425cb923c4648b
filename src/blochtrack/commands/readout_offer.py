"""The `readout` command that fits a file, where its names tell which shots are which."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any

from blochtrack.lab.readout.opening import open_shots
from blochtrack.lab.records.contents import Contents, Variable
from blochtrack.lab.records.layout import groups, sweeps, unused
from blochtrack.lab.records.layout.names import IQ_NAMES, base_name
from blochtrack.lab.records.layout.selecting import combinations, with_labels
from blochtrack.lab.records.opening import LoadedFile
from blochtrack.lab.records.option_values import GAPS
from blochtrack.lab.records.options import Reading
from blochtrack.support.errors import InputError

_STATES = {
    "ground": ("g", "0", "ground", "off"),
    "excited": ("e", "1", "excited", "on"),
    "second_excited": ("f", "2", "second", ""),
}
_PREPARED = re.compile(r"(.*_)?(prep.*|states?|labels?|spin|initial.*|acq_index.*)")
_OF_A_QUBIT = re.compile(r"(^|[/_])(q|qb|qubit|qudit)_?$")  # so the number after it is no state
_POLAR = re.compile(r"magn.*|phase")
_MOST_CHANNELS = 4  # that are tried
Options = dict[str, Any]


def _channel(names: dict[str, str], word: str) -> str | None:
    """Find the one dataset with a state's word, or its I and Q, as in g, Ig+Qg or I_0+Q_0."""
    for (i, q), form in product(IQ_NAMES.items(), ("{0}{1}", "{0}_{1}", "{1}_{0}", "{1}/{0}")):
        for name in (name for name in names if name.endswith(form.format(i, word))):
            stem = name.removesuffix(form.format(i, word))
            is_a_qubit = word.isdigit() and _OF_A_QUBIT.search(stem)
            if (other := stem + form.format(q, word)) in names and not is_a_qubit:
                return f"{names[name]}+{names[other]}"
    if word.isdigit():  # alone, it is likelier the number of a shot or a channel
        return None
    return next(
        (original for name, original in names.items() if re.fullmatch(rf"(.*[_/])?{word}", name)),
        None,
    )


def _can_stand_alone(variable: Variable) -> bool:
    """Tell whether it may be the whole signal, which a magnitude or a phase is not."""
    is_polar = any(_POLAR.fullmatch(base_name(title)) for title in sweeps.titles(variable))
    return not (is_polar or unused.is_no_signal(variable))


def _ways(contents: Contents) -> Iterator[Options]:
    """Yield a channel for each state, and then each channel with the labels of its shots."""
    signals = sorted((v for v in contents.variables if v.is_numeric), key=lambda v: -v.size)
    largest = (v for v in signals if v.size == signals[0].size)
    names = {title.casefold(): v.name for v in largest for title in sweeps.titles(v)}
    for words in zip(*_STATES.values(), strict=True):
        channels = {
            key: _channel(names, word) for key, word in zip(_STATES, words, strict=True) if word
        }
        if channels["ground"] and channels["excited"]:
            yield {key: channel for key, channel in channels.items() if channel}
    stored = [
        v.name
        for v in contents.variables
        if any(_PREPARED.fullmatch(base_name(title)) for title in sweeps.titles(v))
    ]
    is_swept = signals and any(
        sweeps.find_sweep(contents, signals[0], axis, set())
        for axis in range(len(signals[0].shape))
    )
    if is_swept and not stored:
        stored = ["state"]  # a short axis may hold them
    for labels in stored:
        pair = _channel(names, "") or ""
        lone = [v.name for v in signals if v.name != labels and _can_stand_alone(v)]
        for channel in [pair] if "+" in pair else lone[:_MOST_CHANNELS]:
            yield {"channels": channel, "prepared": labels}


def _axes(
    first: Variable, sweep_names: list[str], states: Variable | str | None, is_pair: bool
) -> list[str] | None:
    """Name a bare array's axes, if beside the sweeps, the states and I and Q only one is left."""
    axes = [name or "shot" for name in sweep_names]

    def with_size(*sizes: int) -> list[int]:
        return [i for i, size in enumerate(first.shape) if size in sizes and axes[i] == "shot"]

    if isinstance(states, Variable):
        for axis in with_size(states.size)[:1] if states.size <= len(_STATES) else ():
            axes[axis] = states.name
    for axis in with_size(2)[-1:] if not is_pair and first.dtype.kind != "c" else ():
        axes[axis] = "iq"
    for axis in with_size(2, 3)[:1] if isinstance(states, str) else ():
        axes[axis] = str(states)
    return axes if axes.count("shot") == 1 and not set(axes) <= {"shot", "iq"} else None


def _swept(contents: Contents, way: Options) -> Options:
    """Find the sweeps, and for a bare array the `axes` that name them."""
    if contents.is_table:
        return {"by": sweeps.swept_columns(contents, 0)}
    channel, labels = way.get("ground") or way["channels"], way.get("prepared")
    variables = {v.name: v for v in contents.variables}
    first = variables.get(channel) or variables[channel.partition("+")[0]]
    used = {labels} if labels else set()
    per_axis = (sweeps.find_sweep(contents, first, axis, used) for axis in range(len(first.shape)))
    sweep_names = [sweep.name if sweep and sweep.is_sure else "" for sweep in per_axis]
    is_labber = f"{first.name}_t0dt" in variables and first.shape[1:2] == (2,)
    marked = [sweep_names[0], "iq", *sweep_names[2:]] if is_labber else sweep_names
    axes = _axes(first, marked, variables.get(labels or "", labels), is_labber or "+" in channel)
    by = [*filter(None, sweep_names), *sweeps.swept_columns(contents, first.shape[0])]
    return {"by": list(dict.fromkeys(by)), "axes": None if any(first.dims) else axes}


def _candidates(contents: Contents) -> Iterator[Options]:
    """Yield the ways with their sweeps: within each of several groups, and then in the whole."""
    for label in list(groups.parallel_groups(contents))[:1]:
        one = groups.select_group(contents, label, keeps_paths=False)
        for way in _ways(one):
            swept = _swept(one, way)
            yield way | swept | {"by": [groups.GROUP, *swept["by"]]}
    for way in _ways(contents):
        yield (way := way | _swept(contents, way))
        if contents.is_table:  # the shots' labels may start anew for each state
            yield way | {"shot": GAPS}


def readout_options(path: Path, contents: Contents, stated: Options) -> Options | None:
    """Give the options of the first way in which the file opens for a readout."""
    for way in _candidates(contents):
        offer = {key: value for key, value in way.items() if value} | stated
        keywords = {key: value for key, value in offer.items() if key not in (*_STATES, "by")}
        try:
            options = Reading(**keywords)
            if "by" in offer:
                options = with_labels(options, combinations(contents, options, offer["by"])[0])
            with ExitStack() as stack:
                channels = {key: offer.get(key) for key in _STATES}
                open_shots(LoadedFile(path, contents), channels, options.given(), stack)
        except InputError:
            continue
        return offer
    return None
