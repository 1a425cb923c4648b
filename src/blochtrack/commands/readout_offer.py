"""The `readout` command that fits a file, where its names tell which shots are which."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from blochtrack.api.classes import open_shots
from blochtrack.errors import InputError
from blochtrack.records.contents import Contents
from blochtrack.records.layout import groups, sweeps, unused
from blochtrack.records.layout.names import PAIRS, base
from blochtrack.records.layout.selecting import combinations, with_labels
from blochtrack.records.opening import Held
from blochtrack.records.options import Reading

_STATES = {
    "ground": ("g", "0", "ground", "off"),
    "excited": ("e", "1", "excited", "on"),
    "second_excited": ("f", "2", "second", ""),
}
_PREPARED = re.compile(r"(.*_)?(prep.*|states?|labels?|spin|initial.*)")
_OF_A_QUBIT = re.compile(
    r"(^|[/_])(q|qb|qubit|qudit)_?$"
)  # before a number, which is then no state
_MOST_CHANNELS = 4  # that are tried
Options = dict[str, Any]


def _channel(names: dict[str, str], word: str) -> str | None:
    """Find the one dataset with a state's word, or its I and Q, as in g, Ig+Qg or I_0+Q_0."""
    for (i, q), form in product(PAIRS.items(), ("{0}{1}", "{0}_{1}", "{1}_{0}", "{1}/{0}")):
        for name in (name for name in names if name.endswith(form.format(i, word))):
            stem = name.removesuffix(form.format(i, word))
            is_a_qubit = word.isdigit() and _OF_A_QUBIT.search(stem)
            if (other := stem + form.format(q, word)) in names and not is_a_qubit:
                return f"{names[name]}+{names[other]}"
    if word.isdigit():  # alone, it is likelier the number of a shot or a channel
        return None
    return next(
        (own for name, own in names.items() if re.fullmatch(rf"(.*[_/])?{word}", name)), None
    )


def _ways(contents: Contents) -> Iterator[Options]:
    """Yield a channel for each state, and then each channel with the labels of its shots."""
    signals = sorted((v for v in contents.variables if v.is_numeric), key=lambda v: -v.size)
    names = {v.name.casefold(): v.name for v in signals if v.size == signals[0].size}
    for words in zip(*_STATES.values(), strict=True):
        found = {
            key: _channel(names, word) for key, word in zip(_STATES, words, strict=True) if word
        }
        if found["ground"] and found["excited"]:
            yield {key: channel for key, channel in found.items() if channel}
    for labels in (v.name for v in contents.variables if _PREPARED.fullmatch(base(v.name))):
        pair = _channel(names, "") or ""
        lone = [v.name for v in signals if v.name != labels and not unused.is_no_signal(v)]
        for channel in [pair] if "+" in pair else lone[:_MOST_CHANNELS]:
            yield {"channels": channel, "prepared": labels}


def _swept(contents: Contents, way: Options) -> Options:
    """Find the sweeps, and for a bare array the `axes` that name them."""
    name = (way.get("ground") or way["channels"]).partition("+")[0]
    [first] = (v for v in contents.variables if v.name == name)
    used = {way["prepared"]} if "prepared" in way else set()
    if contents.is_table:
        return {"by": [v.name for v in contents.variables if sweeps.is_a_setting(v)]}
    found = [sweeps.swept(contents, first, axis, used) for axis in range(len(first.shape))]
    by = [own.name for own in found if own and own.is_sure]
    if by and not any(first.dims) and len(found) == len(by) + 1:
        return {"by": by, "axes": [own.name if own and own.is_sure else "shot" for own in found]}
    return {"by": by}


def _candidates(contents: Contents) -> Iterator[Options]:
    """Yield the ways with their sweeps: within each of several groups, and then in the whole."""
    for label, path in list(groups.alike(contents).items())[:1]:
        inside = [
            replace(v, name=v.name.removeprefix(f"{path}/"))
            for v in groups.only(contents, label).variables
        ]
        one = replace(contents, variables=inside)
        for way in _ways(one):
            swept = _swept(one, way)
            yield way | swept | {"by": [groups.GROUP, *swept["by"]]}
    yield from (way | _swept(contents, way) for way in _ways(contents))


def readout_options(path: Path, contents: Contents, stated: Options) -> Options | None:
    """Give the options of the first way in which the file opens for a readout."""
    for way in _candidates(contents):
        found = {key: own for key, own in way.items() if own} | stated
        keywords = {key: own for key, own in found.items() if key not in (*_STATES, "by")}
        try:
            options = Reading(**keywords)
            if "by" in found:
                options = with_labels(options, combinations(contents, options, found["by"])[0])
            with ExitStack() as stack:
                channels = {key: found.get(key) for key in _STATES}
                open_shots(Held(path, contents), channels, options.given(), stack)
        except InputError:
            continue
        return found
    return None
