"""From a file's named arrays to its shots."""

import re
from collections.abc import Sequence
from dataclasses import replace

from blochtrack.lab.records.arrays import slice_view, transpose
from blochtrack.lab.records.contents import Contents, Request, Variable, base_name
from blochtrack.lab.records.layout import labelled, metadata, selecting, unused
from blochtrack.lab.records.layout.axes import check_axis_count
from blochtrack.lab.records.layout.grid import GridSource
from blochtrack.lab.records.layout.matrix import as_matrix
from blochtrack.lab.records.layout.names import (
    DEFAULT_NAMES,
    Channel,
    Finder,
    common_pattern,
    named_as_pairs,
    require_numbers,
)
from blochtrack.lab.records.layout.rows import RowSource
from blochtrack.lab.records.layout.source import Source
from blochtrack.lab.records.option_values import NO
from blochtrack.lab.records.options import Undecided, named
from blochtrack.support.errors import InputError

_MOST_CHOICES = 6
_ANGLE = re.compile(r"deg(rees?)?|rad(ians?)?|°", re.IGNORECASE)


def header_candidates(names: Sequence[str]) -> list[str]:
    """All that the user's names could mean in a header, which may have a comma of its own."""
    parts = (
        part.strip() for name in names for part in re.split(r"[+\[]", name)[:2] if "]" not in part
    )
    return list(dict.fromkeys(filter(None, [*names, *parts, ",".join(names), ", ".join(names)])))


def _signal_candidates(finder: Finder) -> list[Variable]:
    """The candidates, less clocks, counters and constants."""
    candidates = finder.candidates()
    if not 1 < len(candidates) <= 50:
        return candidates
    return [v for v in candidates if not unused.is_no_signal(v)]


def _describe_bad_pair(in_phase: Variable, quadrature: Variable) -> str:
    both = f"'{in_phase.name}' and '{quadrature.name}'"
    if not (in_phase.size or quadrature.size):
        return f"{both} are empty. Check that the run took data."
    if in_phase.shape != quadrature.shape:
        return (
            f"{both} have the shapes {in_phase.shape} and {quadrature.shape}, so they are no pair. "
            f"Slice them to one shape in {named('channels')}, or save them again."
        )
    if unused.is_no_signal(in_phase) and unused.is_no_signal(quadrature):
        return (
            f"{both} begin with values that are constant, missing or only rise, so they show no "
            "noise. Check that the instrument took data."
        )
    return ""


def _no_channel_error(finder: Finder, names: Sequence[str] | None, missing: str) -> Undecided:
    contents = finder.contents
    signals = _signal_candidates(finder)
    pairs = finder.pairs()
    signals.sort(
        key=lambda v: (-v.size, len(v.shape) == 1 and v.is_numeric and unused.is_label(v, v.array))
    )
    choices: list[dict[str, object]] = [{"channels": ["+".join(pair)]} for pair in pairs]
    grouped = {name for pair in pairs for name in pair}
    if len(usual := [v.name for v in signals if re.fullmatch("u[xyz]", base_name(v.name))]) > 1:
        choices.insert(0, {"channels": usual})
        grouped.update(usual)
    if not contents.is_table and len(signals) > 2 and (pattern := common_pattern(signals)):
        choices.append({"channels": [pattern]})
    if contents.is_table and len(signals) > _MOST_CHOICES:
        choices = [{"axes": ["time", "shot"]}, {"axes": ["shot", "time"]}]
    else:
        lone = (v.name for v in signals[:_MOST_CHOICES] if v.name not in grouped)
        choices += [{"channels": [name]} for name in lone]
    listed = [v.name for v in contents.variables][:20]
    how = f"with {named('channels')}"
    if contents.format.endswith("text") and not missing.isascii():
        how += f" (and give {named('encoding')}, if the names look garbled)"
    faults = [_describe_bad_pair(*pair) for pair in named_as_pairs(contents.variables)]
    if faults and all(faults) and not finder.options.channels:
        return Undecided(
            f"{faults[0]} If the signal is another of {listed}, name it {how}.", choices
        )
    if names is None:
        return Undecided(
            f"{'several' if signals else 'none'} of {listed} could be the signal. Name it {how}.",
            choices,
        )
    if contents.is_table and not any(finder.matches(name) for name in header_candidates(names)):
        above = f" The line above the numbers is {contents.above[:80]!r}." if contents.above else ""
        return Undecided(
            f"no header names the detectors {', '.join(names)}.{above} Name the columns {how}, "
            f"from {listed}, or, if they are a bare matrix, state {named('axes')} such as "
            "time,shot or time,detector.",
            choices,
        )
    what = "column for the detector" if contents.is_table else "dataset for"
    advice = finder.suggestion(missing, [v for v in signals if v.name not in finder.roles])
    return Undecided(
        f"no {what} '{missing}' among {listed}. Name the right ones {how}. {advice}", choices
    )


def _unnamed_columns(finder: Finder, count: int | None) -> list[str] | None:
    """Without a header: the detectors in their order, perhaps after a clock."""
    contents = finder.contents
    columns = [v for v in finder.candidates() if v.is_numeric]
    if len(columns) > 1 and unused.is_clock(columns[0].array):
        is_index = unused.counts_rows(columns[0].array) and (count is None or finder.options.dt)
        if finder.declines("time") or (is_index and not finder.options.time):
            finder.roles[columns[0].name] = unused.role_of_clock(columns[0].array)
            columns = columns[1:] if len(columns) > (count or 1) else columns
        elif not finder.options.time:
            finder.options = replace(finder.options, time=columns.pop(0).name)
            contents.notes.append("The first column rises evenly, so it was read as the time.")
    if (contents.above and not contents.attrs) or len(columns) != (count or 1):
        return None
    contents.notes.append("There is no header, so the columns were read in the detectors' order.")
    return [v.name for v in columns]


def _stated_channels(finder: Finder, names: Sequence[str] | None) -> list[str] | None:
    """As the user names them, where a name may hold a comma; or by their place in a bare table."""
    stated = finder.options.channels
    contents = finder.contents
    if stated:
        typed = ",".join(stated)
        whole = [
            v.name + typed.removeprefix(name)
            for v in contents.variables
            if (name := v.name.replace(", ", ",")) == typed
            or ("," in name and re.fullmatch(rf"{re.escape(name)}\[[^+\[]*\]", typed))
        ]
        return whole[:1] or stated
    if contents.is_table and not contents.has_header:
        return _unnamed_columns(finder, len(names) if names else None)
    return None


def _default_channel(finder: Finder, others: list[Variable], any_column: bool) -> Channel | None:
    """A dataset `record`, a lone array, or a pair I and Q."""
    is_table = finder.contents.is_table and all(len(v.shape) == 1 for v in others)
    only = None if is_table else finder.find("channels", "record")
    if not only and len(others) == 1 and (any_column or not is_table):
        only = others[0]
    texts = [only.name] if only else ["+".join(pair) for pair in finder.pairs() if len(others) == 2]
    return finder.channel(texts[0], only) if texts else None


def _find_channels(
    finder: Finder, names: Sequence[str] | None
) -> tuple[list[Channel], Sequence[str] | None]:
    """The channels, and the names to look for among the labels of their axes."""
    stated = _stated_channels(finder, names)
    others = _signal_candidates(finder) if names is None else finder.candidates()
    wanted = stated or names or []
    channels = [finder.channel(name, others[0] if len(others) == 1 else None) for name in wanted]
    if wanted and all(channels):
        return list(filter(None, channels)), names
    if wanted and not any(channels) and (array := labelled.find_labelled_array(finder, wanted)):
        return [*filter(None, [finder.channel(array.name)])], names if "+" in wanted[0] else wanted
    if (
        not stated
        and not any(channels)
        and (default := _default_channel(finder, others, names is None))
    ):
        return [default], names
    raise _no_channel_error(finder, stated or names, wanted[channels.index(None)] if wanted else "")


def _is_matrix(finder: Finder, names: Sequence[str] | None) -> bool:
    options = finder.options
    if not finder.contents.is_table or any(len(v.shape) > 1 for v in finder.contents.variables):
        return False
    if options.channels:
        return all(name.startswith("[") for name in options.channels)
    has_columns = bool(names) and all(finder.matches(name) for name in names or ())
    return not has_columns and bool(options.shape or len(options.axes or ()) > 1)


def _split_into_columns(finder: Finder, channels: list[Channel], detectors: int) -> list[Channel]:
    """An array (rows, detectors) or (rows, iq) whose rows have labels, column by column."""
    options = finder.options
    first = channels[0].parts[0]
    axes = options.axes or []
    if len(channels) > 1 or len(channels[0].parts) > 1 or len(first.shape) != 2 or "shot" in axes:
        return []
    labels = finder.matches(options.shot or "shot")
    time = axes.index("time") if axes else int(first.shape[0] == detectors)
    is_iq = "iq" in axes
    count = first.shape[1 - time]
    has_row_labels = [v.size for v in labels] == [first.shape[time]]
    if not has_row_labels or count != (2 if is_iq else detectors) or count < 2:
        return []
    by_time = transpose(first.array) if time else first.array
    views = (slice_view(by_time, [slice(None), k]) for k in range(count))
    columns = [
        Variable.of(f"{first.name} {k}", x, attrs=first.attrs) for k, x in enumerate(views, 1)
    ]
    return [Channel(first.name, columns)] if is_iq else [Channel(v.name, [v]) for v in columns]


def _is_rows(finder: Finder, first: Variable) -> bool:
    """Tell whether the record has a row for each sample, and not an axis of shots."""
    options = finder.options
    is_table = finder.contents.is_table
    if options.axes:
        is_column = options.axes == ["time"] or (is_table and options.axes == ["time", "detector"])
        return is_column and len(first.shape) == 1
    lengths = [] if is_table else finder.matches(options.lengths or "lengths")
    if (options.lengths or "").lower() == "nan" or any(v.size == 1 for v in lengths):
        return False
    if len(first.shape) == 1:
        return True
    times = [] if is_table or finder.declines("time") else finder.matches(*DEFAULT_NAMES["time"])
    has_short_shots = first.shape[1:] == (1, 1) or any(v.shape == (1,) for v in times)
    return first.is_vector and first.size > 1 and not has_short_shots


def _with_one_sample(finder: Finder, arranged: labelled.Arranged) -> labelled.Arranged:
    """Integrated points, as shots of one sample. The finder's options get that axis too."""
    axes = finder.options.axes or []
    first = arranged.channels[0].parts[0]
    check_axis_count(axes, first)
    if not finder.options.time and (times := finder.matches(*DEFAULT_NAMES["time"])):
        finder.contents.notes.append(
            f"{named('axes')} has no time, so '{times[0].name}' is ignored and each value is "
            "one shot."
        )
    finder.options = replace(finder.options, axes=[*axes, "time"], time=NO)

    def add_time_axis(part: Variable) -> Variable:
        return part.with_array(
            finder.spool.reshape(part.array, [*part.shape, 1]),
            dims=part.dims and (*part.dims, ""),
            picks=part.picks and (*part.picks, range(1)),
            whole_shape=part.whole_shape and (*part.whole_shape, 1),
            why_missing=lambda index: part.why_missing(index[:-1]),
        )

    channels = [Channel(c.name, list(map(add_time_axis, c.parts))) for c in arranged.channels]
    return arranged._replace(channels=channels, kinds={})


def lay_out(contents: Contents, request: Request, names: Sequence[str] | None) -> Source:
    """Find the shots, the channels and the clock among a file's variables.

    `names` are the detectors'. Without them, the file has to leave no doubt.
    """
    contents, options = selecting.apply_select(contents, request.options)
    contents, options = selecting.with_labelled_shots(contents, options)
    selecting.check_nothing_is_swept(options)
    finder = Finder(contents, request := replace(request, options=options))
    roles = finder.roles
    if _is_matrix(finder, names):
        finder = Finder(as_matrix(finder), request)
    arranged = labelled.arrange(finder, *_find_channels(finder, names))
    channels = arranged.channels
    parts = [
        require_numbers(part, "iufc" if len(c.parts) == 1 else "iuf")
        for c in channels
        for part in c.parts
    ]
    first = parts[0]
    finder.group = parts[0].name.partition("[")[0].rpartition("/")[0]
    for part in parts:
        if part.shape != first.shape or not part.size or not part.shape:
            raise InputError(
                f"'{part.name}' has the shape {part.shape} and '{first.name}' {first.shape}. Each "
                "detector needs samples, and all the same number."
            )
        if part.dims != first.dims and sorted(part.dims) == sorted(first.dims):
            raise InputError(
                f"'{part.name}' has the axes {part.dims} and '{first.name}' {first.dims}. Save "
                "them in one order."
            )
    for size, phase in (c.parts for c in channels if len(c.parts) == 2):
        if _ANGLE.fullmatch(unit := str(phase.attrs.get("units", ""))):
            raise InputError(
                f"'{phase.name}' has the unit {unit}, so it is a phase and no Q. Save "
                f"'{size.name}' times its cosine and its sine as I and Q."
            )
    dt = options.dt and options.dt / options.time_scale
    source: Source
    columns = _split_into_columns(finder, channels, len(names) if names else 1)
    is_grid = len(first.shape) > 1 and "time" in arranged.kinds.values()
    if "time" not in (options.axes or ["time"]):
        source = GridSource(finder, _with_one_sample(finder, arranged), None, dt)
    elif columns or (_is_rows(finder, first) and not is_grid):
        source = RowSource(finder, columns or channels, dt)
    else:
        source = GridSource(finder, arranged, len(names) if names else None, dt)
    source.notes += [*contents.notes, *metadata.unapplied_scales(finder, first)]
    source.contents = contents
    source.roles = finder.roles | roles
    return source
