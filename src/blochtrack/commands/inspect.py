"""`blochtrack inspect`: what a file holds, how it would be read, and the command that reads it."""

import math
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.commands.flags import as_arguments
from blochtrack.commands.readout_offer import readout_options
from blochtrack.lab import spectra
from blochtrack.lab.records import formats
from blochtrack.lab.records.contents import Contents, Variable
from blochtrack.lab.records.faults import reading
from blochtrack.lab.records.formats.packing import CF_ATTRIBUTES
from blochtrack.lab.records.layout.names import base_name
from blochtrack.lab.records.opening import open_record, request_for
from blochtrack.lab.records.options import Reading, Undecided
from blochtrack.lab.records.paths import files_of
from blochtrack.lab.records.record import Record
from blochtrack.support.errors import InputError
from blochtrack.support.wording import counted

_MOST_LINES, _MOST_READINGS, _DEEPEST = 30, 6, 4
_SAMPLES = 400_000  # that the statistics are taken from
_FEWEST_PIECES = 8  # of those in Welch's estimate; long pieces show a slow or a weak line
_MOST_TONES = 5  # spectral lines of a channel
_TONE_HEIGHT = 2  # its least power over the level beside it
_LOBE = np.arange(-2, 3)  # the bins over which Hann's window spreads a line
_FLANKS = np.r_[-7:-2, 3:8]
Options = dict[str, Any]


def _table(rows: list[tuple[str, ...]]) -> Iterator[str]:
    shown = rows[:_MOST_LINES]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    yield from ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in shown)
    if len(rows) > len(shown):
        yield f"  and {len(rows) - len(shown)} more"


def _shape(variable: Variable) -> str:
    if not any(variable.dims):
        return str(variable.shape)
    sizes = zip(variable.dims, variable.shape, strict=False)
    return f"({', '.join(f'{dim}: {size}' if dim else str(size) for dim, size in sizes)})"


def _listing(contents: Contents, roles: dict[str, str] | None) -> Iterator[str]:
    def role(name: str, otherwise: str) -> str:
        return "" if roles is None else roles.get(name, f"ignored: {otherwise}")

    rows: list[tuple[str, ...]] = [
        (
            v.name or "(no name)",
            _shape(v),
            "text" if v.is_text else v.dtype.name,
            role(v.name, "not a channel" if v.is_numeric or v.dtype == bool else "no numbers"),
        )
        for v in contents.variables
    ]
    yield from _table(sorted(rows, key=lambda row: row[3].startswith("ignored")))
    attrs = [(key, key, value) for key, value in contents.attrs.items()]
    attrs += [
        (f"{v.name}: {key}", key, value)
        for v in contents.variables
        for key, value in v.attrs.items()
    ]
    if attrs:
        yield "Metadata:"
        applied = dict.fromkeys((*CF_ATTRIBUTES, "MATLAB_class", "decoded"), "applied")
        rows = [
            (
                name,
                " ".join(str(value).split())[:40],
                applied.get(key, role(key, "no known meaning")),
            )
            for name, key, value in attrs
        ]
        yield from _table(rows)


def _excerpt(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Give values[channel, shot, sample], which are NaN where there are none, and the lengths."""
    spans = record.excerpt(_SAMPLES)
    values = np.concatenate([record.raw(span)[0] for span in spans]).transpose(2, 0, 1)
    lengths = np.concatenate([record.lengths_in(span) for span in spans])
    return np.where(np.arange(spans[0].samples) < lengths[:, None], values, np.nan), lengths


def _tones(values: np.ndarray, lengths: np.ndarray) -> Iterator[tuple[float, float]]:
    """Yield the cycles per sample and the amplitude of each line in values[shot, sample]."""
    centred = np.nan_to_num(values - np.nanmean(values))
    if not (spectrum := spectra.welch(centred, lengths, _SAMPLES // _FEWEST_PIECES)):
        return
    is_complex = values.dtype.kind == "c"
    seen = np.count_nonzero(~np.isnan(values)) / lengths.sum()
    size = len(spectrum.power)
    among = is_complex | (np.arange(size) <= size // 2)
    for _ in range(_MOST_TONES):
        if not (line := spectrum.line(_TONE_HEIGHT, among)):
            return
        peak = round(line.frequency * size)
        among[(peak + _LOBE) % size] = False
        lobe = spectrum.power[(peak + _LOBE) % size]
        floor = np.median(spectrum.power[(peak + _FLANKS) % size])  # it follows a steep spectrum
        if lobe.max() < spectrum.chance_ratio() * floor:
            continue
        amplitude = math.sqrt(max((lobe - floor).sum(), 0) / size) / seen
        if is_complex:
            yield line.frequency, amplitude
        else:  # a cosine shares its power with its mirror image, but for the highest frequency
            yield abs(line.frequency), amplitude * (1 if 2 * abs(peak) == size else 2)


def _spectral_lines(record: Record, values: np.ndarray, lengths: np.ndarray) -> list[str]:
    rows: list[tuple[str, ...]] = [
        (name, f"{cycles / record.dt:.4g}", f"{amplitude:.2g}")
        for name, paired, channel in zip(record.names, record.paired, values, strict=True)
        for cycles, amplitude in _tones(channel if paired else channel.real, lengths)
    ]
    if not rows:
        return []
    return [
        "  The spectrum has lines, from hum, a spur, a carrier or the qubit's own oscillation:",
        *_table([("channel", "frequency in cycles", "amplitude"), *rows]),
    ]


def _statistics(record: Record, values: np.ndarray) -> tuple[list[tuple[str, ...]], list[float]]:
    """A row for each channel or quadrature, and the angle along which each channel spreads most."""
    rows: list[tuple[str, ...]] = [("channel", "mean", "spread", "correlation of neighbours")]
    angles = []
    for name, paired, channel in zip(record.names, record.paired, values, strict=True):
        valid = ~np.isnan(channel)
        centred = np.nan_to_num(channel - (mean := channel[valid].mean()))
        for label, part in ((" (I)", np.real), (" (Q)", np.imag)) if paired else (("", np.real),):
            x = part(centred)
            pairs = (valid[:, 1:] & valid[:, :-1]).sum()
            variance = (x * x).sum() / valid.sum()
            near = (
                f"{(x[:, 1:] * x[:, :-1]).sum() / pairs / variance:.2f}"
                if pairs and variance
                else "none"
            )
            rows.append((name + label, f"{part(mean):.4g}", f"{math.sqrt(variance):.4g}", near))
        sums = np.add.reduceat(centred, np.arange(0, centred.shape[1], 16), axis=1)
        angles.append(round(float(np.angle((sums * sums).sum())) / 2, 3))
    return rows, angles


def _setup(channels: Sequence[str]) -> str:
    """A detector for each channel, on the axis that its name tells, as ux does."""
    matches = [
        re.fullmatch(r"(?:u|sigma)_?([xyz])", base_name(name.partition("[")[0]))
        for name in channels
    ]
    axes = [match[1] for match in matches if match]
    if len(set(axes)) < len(channels):
        axes = list("z" if len(channels) == 1 else "xyzxyz"[: len(channels)])
    return f"{{detectors: [{', '.join(f'{{axis: {axis}}}' for axis in axes)}]}}"


def _typed(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


class _Readings:
    """The ways in which the file can be read, each as lines to print."""

    def __init__(self, path: Path, stated: Options) -> None:
        self.path = path
        self.stated = stated
        self.readings: list[tuple[list[str], str]] = []  # a description and a command's arguments
        self.doubts: list[str] = []
        self.roles: dict[str, str] | None = None

    def attempt(self, options: Options, depth: int = 0) -> None:
        if len(self.readings) >= _MOST_READINGS:
            return
        try:
            with open_record(self.path, None, Reading(**options)) as record:
                self._describe(record, options)
            return
        except Undecided as doubt:
            choices = [choice for choice in doubt.choices if not choice.keys() & options.keys()]
            if not depth and not choices:
                raise
            if not self.readings:
                self.doubts.append(str(doubt))
        except InputError as error:
            if not depth:
                raise
            choices = []
            self.doubts = [*self.doubts, str(error)]
        for choice in choices if depth < _DEEPEST else ():
            self.attempt(options | choice, depth + 1)

    def _describe(self, record: Record, options: Options) -> None:
        values, lengths = _excerpt(record)
        rows, angles = _statistics(record, values)
        low, high = record.lengths.min(), record.lengths.max()
        samples = f"{low} to {high} samples" if low < high else counted(int(high), "sample")
        lines = [
            f"  {counted(len(record.lengths), 'shot')} of {samples}, of width {record.dt:.8g}",
            *_table(rows),
            *_spectral_lines(record, values, lengths),
        ]
        lines += [f"  {note}" for note in record.source.notes]
        if "dt" in options.keys() - self.stated.keys():
            lines.append("  Replace --dt 1 by the real sample width.")
        if any(record.paired) and "iq_angle" not in options:
            options = options | {"iq_angle": angles}
            lines.append(
                "  The IQ angle is where slow changes are largest, and only a first guess."
            )
        if unused := record.unused_of_each_shot:
            lines += [
                f"  Unused, with a value for each shot: {', '.join(unused[:_MOST_READINGS])}.",
                "  Give final results as --outcomes, and first states to `readout` as --prepared.",
            ]
        names = list(
            dict.fromkeys(n for n, role in record.source.roles.items() if role == "channels")
        )
        contents = record.source.contents
        is_matrix = contents.is_table and (
            options.keys() & {"axes", "shape"} or not contents.has_header
        )
        if "channels" not in options and not is_matrix and names != ["array"]:
            options = {"channels": ["+".join(names)]} | options
        words = [_typed(self.path), *as_arguments(options), "--setup", _setup(record.names)]
        self.readings.append((lines, shlex.join(words)))
        self.roles = self.roles or record.source.roles


def inspect_file(path: Path, options: Reading) -> None:
    with ExitStack() as stack, reading(path):
        files = files_of(path)
        contents = formats.read(request_for(files[0], None, options, stack))
        offer = readout_options(files[0], contents, options.given())
    readings = _Readings(path, stated := options.given())
    try:
        readings.attempt(stated)
    except InputError:
        if not offer:
            raise
    finally:
        others = f", the first of {len(files)} files," if len(files) > 1 else ""
        print(f"{files[0]}{others} is {contents.format} and holds:")
        print(*_listing(contents, None if offer and "by" in offer else readings.roles), sep="\n")
    if not (readings.readings or offer):
        raise InputError(readings.doubts[-1])
    if not offer and any(len(v.shape) > 2 and min(v.shape) <= 3 for v in contents.variables):
        print(
            "\nIf an axis lists prepared states, name each axis for `blochtrack readout`, as in\n"
            "--axes qubit,state,shot,iq --prepared state --by qubit."
        )
    if readings.readings and not (offer and "by" in offer):  # a sweep is no record to track
        _offer_to_track(readings)
    if offer:
        arguments = shlex.join([_typed(path), *as_arguments(offer)])
        print("\nTo find the readout that best tells the prepared states apart:\n")
        print(f"blochtrack readout {arguments} --out readout.yaml")


def _offer_to_track(readings: _Readings) -> None:
    if readings.doubts:
        print(f"\n{readings.doubts[0]}")
    several = len(readings.readings) > 1
    for number, (lines, arguments) in enumerate(readings.readings, 1):
        title = (
            f"Reading {number} of {len(readings.readings)}" if several else "It would be read as"
        )
        print(f"\n{title}:", *lines, sep="\n")
        if several:
            print(f"  blochtrack track {arguments} --out states.parquet")
    arguments = readings.readings[0][1]
    which = " reading 1" if several else ""
    print(
        "\nPut your own detectors in --setup, or the name of a setup file.",
        f"To calibrate{which}, as raw counts or volts need:\n",
        f"blochtrack fit {arguments} --out fitted.yaml\n",
        f"To track{which}, if its two levels are already at +1 and -1:\n",
        f"blochtrack track {arguments} --out states.parquet",
        sep="\n",
    )
