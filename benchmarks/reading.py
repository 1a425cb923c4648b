"""Time and peak memory of `blochtrack track` on each streamed format, and text against Arrow."""

import gzip
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import scipy.io

import blochtrack as bt
from benchmarks.measuring import Ratio, best_seconds, command, one_core
from tests.common.raw_records import CASES, DT, GAIN, OFFSET, raw_record

SHOTS, BLOCK, SAMPLES = 1_500_000, 5_000, 200
SETUP = (
    "{detectors: [{axis: z, tau_meas: 0.6, eta: 0.4}], rabi: [0, 5, 0], t1: 60, initial: [0, 0, 1]}"
)


def _tables(counts: np.ndarray) -> Iterator[pa.Table]:
    for first in range(0, len(counts), BLOCK):
        shots = np.arange(first, first + BLOCK, dtype="i4")
        yield pa.table(
            {"shot": np.repeat(shots, SAMPLES), "uz": counts[first : first + BLOCK].ravel()}
        )


def _table(writer: Callable[..., Any], path: Path, counts: np.ndarray) -> None:
    with writer(path, next(_tables(counts)).schema) as file:
        for table in _tables(counts):
            file.write(table)


def _gzip(path: Path, counts: np.ndarray) -> None:
    with gzip.open(path, "wb", compresslevel=1) as file:
        _table(lambda _, schema: pyarrow.csv.CSVWriter(file, schema), path, counts)


def _hdf5(path: Path, counts: np.ndarray, matlab: bool = False, **options: Any) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("uz", data=counts.T if matlab else counts, **options)
        file["uz"].attrs.update({"MATLAB_class": "int16"} if matlab else {})


def _netcdf(path: Path, counts: np.ndarray) -> None:
    with scipy.io.netcdf_file(path, "w", version=2) as file:
        file.createDimension("shot", len(counts))
        file.createDimension("time", SAMPLES)
        file.createVariable("uz", "h", ("shot", "time"))[:] = counts


def _folder(path: Path, counts: np.ndarray) -> None:
    path.mkdir()
    for first in range(0, len(counts), BLOCK):
        np.save(path / f"part-{first}.npy", counts[first : first + BLOCK])


WRITERS: dict[str, Callable[[Path, np.ndarray], None]] = {
    "r.npy": np.save,
    "r.npz": lambda path, counts: np.savez(path, uz=counts),
    "r.bin": lambda path, counts: counts.tofile(path),
    "zstd.h5": partial(_hdf5, chunks=(1000, SAMPLES), **hdf5plugin.Zstd(1)),
    "v7.3.mat": partial(_hdf5, matlab=True),
    "r.nc": _netcdf,
    "folder": _folder,
    "r.parquet": partial(_table, pq.ParquetWriter),
    "r.feather": partial(_table, pa.ipc.new_file),
    "r.csv": partial(_table, pyarrow.csv.CSVWriter),
    "r.csv.gz": _gzip,
    "r.h5": _hdf5,
}


def _against_arrow(folder: Path) -> float:
    setup, path = bt.Setup.isotropic(0.5), folder / "clean.csv"
    record = bt.simulate(setup, 2, 0.01, shots=10_000, seed=1).record.round(6).reshape(-1, 3)
    columns = {"shot": np.repeat(range(10_000), 200), "t": np.tile(np.arange(200) / 100, 10_000)}
    pyarrow.csv.write_csv(pa.table(columns | dict(zip(setup.names, record.T, strict=True))), path)
    times = best_seconds(
        6, ours=lambda: bt.read_record(path, setup), arrow=lambda: pyarrow.csv.read_csv(path)
    )
    return times["ours"] / times["arrow"]


def run() -> list[Ratio]:
    """One block of shots is repeated, which makes no difference to any reader."""
    block, peaks, growths = raw_record(CASES["driven"], 1, BLOCK).round().astype("i2"), {}, []
    flags = f"--dt {DT} --offset {OFFSET} --gain {GAIN} --whitening 0.7,-0.2".split()
    flags += ["--out", "s.parquet", "--save-every", str(SAMPLES)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with one_core():
            text = _against_arrow(folder)
        for file, write in WRITERS.items():
            raw, found = ["--dtype", "int16", f"--shape=-1,{SAMPLES}"] * (file == "r.bin"), []
            for shots in SHOTS // 10, SHOTS:
                shutil.rmtree(folder / "data", ignore_errors=True)
                (folder / "data").mkdir()
                write(folder / "data" / file, np.tile(block, (shots // BLOCK, 1)))
                found.append(
                    command(folder, "track", f"data/{file}", "--setup", SETUP, *flags, *raw)
                )
                assert f"Tracked {shots} shots, {shots * SAMPLES} samples" in found[-1][2]
            print(
                f"  {file:10}",
                *(f"{time:5.1f} s {peak:5.2f} GB" for time, peak, _ in found),
                sep="   ",
                flush=True,
            )
            peaks[file] = found[1][1]
            growths.append(found[1][0] / found[0][0] / 10)
        with h5py.File(folder / "data/r.h5", "a") as stored:
            stored["end"] = np.arange(SHOTS) % 2
        fit = command(
            folder,
            "fit",
            "data/r.h5",
            "--setup",
            SETUP,
            "--dt",
            str(DT),
            "--out",
            "f.yaml",
            "--free",
            "rabi.y",
        )
        more = "--smooth", "--outcomes", "end", "--validation", "v.csv"
        smooth = command(folder, "track", "data/r.h5", "--setup", SETUP, *flags, *more)
        print(f"  fit {fit[0]:.0f} s, smoothing with validation {smooth[0]:.0f} s")
    return [
        Ratio("reading a clean CSV record / pyarrow.csv.read_csv", text, at_most=4),
        Ratio(
            "largest peak memory of any format, 1.5 million shots / 1 GB",
            max(peaks.values()),
            at_most=1,
        ),
        Ratio(
            "largest time per shot of any format, 1.5 million / 150,000 shots",
            max(growths),
            at_most=1.2,
        ),
        Ratio("peak memory of fit, 1.5 million shots / 1 GB", fit[1], at_most=1),
        Ratio(
            "peak memory of smoothing with validation, 1.5 million shots / 1 GB",
            smooth[1],
            at_most=1,
        ),
    ]
