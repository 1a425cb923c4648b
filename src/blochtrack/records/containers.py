"""The named arrays of npy, npz and HDF5 files. None is loaded whole, and none is unpickled."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from blochtrack.errors import InputError
from blochtrack.records.source import check_size

Datasets: TypeAlias = dict[str, Callable[[], Any]]  # each opens one array


def _mapped(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, EOFError, SyntaxError) as error:
        if "object" in str(error).lower():
            raise InputError(
                "it holds Python objects, which are never unpickled. Save a numeric array; pad "
                "shots of unequal length with NaN and give lengths as nan."
            ) from None
        raise InputError(f"the array is truncated or damaged ({error}). Copy it again.") from None


def npy_datasets(path: Path) -> Datasets:
    array = _mapped(path)
    if array.dtype.names:
        return {name: partial(array.__getitem__, name) for name in array.dtype.names}
    return {"array": lambda: array}


def npz_datasets(path: Path, stack: ExitStack) -> Datasets:
    archive = stack.enter_context(zipfile.ZipFile(path))
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    @cache
    def extract(number: int) -> np.ndarray:
        member, target = archive.filelist[number], folder / f"{number}.npy"
        check_size(1, member.file_size / 48)
        with archive.open(member) as packed, target.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked, 1 << 22)
        return _mapped(target)

    names = enumerate(member.filename for member in archive.filelist)
    if not (
        found := {name[:-4]: partial(extract, i) for i, name in names if name.endswith(".npy")}
    ):
        raise InputError("this is a zip file or a workbook without arrays. Export it as CSV.")
    return found  # type: ignore[return-value]


def hdf5_datasets(path: Path, stack: ExitStack) -> Datasets:
    import h5py

    file = stack.enter_context(h5py.File(path, "r", rdcc_nbytes=1 << 25))
    names: list[str] = []
    file.visititems(
        lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None
    )
    datasets: Datasets = {name: partial(file.__getitem__, name) for name in names}
    if "dt" in file.attrs:
        datasets.setdefault("dt", lambda: np.asarray(file.attrs["dt"]))
    return datasets
