"""netCDF 3. Version 4 is HDF5."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.lab.records.arrays import Box, View
from blochtrack.lab.records.contents import Contents, Request, Variable
from blochtrack.lab.records.formats.packing import decode_attribute, decode_cf
from blochtrack.support.errors import InputError


def recognises(request: Request) -> bool:
    return request.head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """For one read, so that the mapped pages never add up."""
    from scipy.io import netcdf_file

    with warnings.catch_warnings(), path.open("rb") as file:
        # The memory map is closed together with its arrays.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        with netcdf_file(file, mmap=True) as opened:
            yield opened


def _values(path: Path, name: str, box: Box) -> np.ndarray:
    with _open(path) as file:
        return np.array(file.variables[name].data[box], order="C")


def _attributes(owner: Any) -> dict[str, Any]:
    return {key: decode_attribute(value) for key, value in owner._attributes.items()}


def read(request: Request) -> Contents:
    if request.head[3] == 5:
        raise InputError("this is netCDF's CDF-5. Convert it with `nccopy -k netCDF-4`.")
    with _open(request.path) as file:
        variables = []
        for name, stored in file.variables.items():
            view = View(stored.data.shape, stored.data.dtype, partial(_values, request.path, name))
            variable = Variable.of(name, view, attrs=_attributes(stored), dims=stored.dimensions)
            variables.append(decode_cf(variable))
        return Contents("netCDF 3", variables, _attributes(file))
