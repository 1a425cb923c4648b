"""One record in each format, as other programs write it."""

import bz2
import gzip
import lzma
import zipfile

import h5py
import hdf5plugin
import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.io

from blochtrack.lab.records.formats.hdf5 import register_filters


def hdf5(path, options=None, **datasets):
    register_filters()
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            if options and np.ndim(values):
                file.create_dataset(name, data=values, **options)
            else:
                file[name] = values
    return path


def npz(path, save=np.savez, **arrays):
    with path.open("wb") as file:
        save(file, **arrays)


def _matlab_item(group, name, values):
    values = np.ascontiguousarray(np.atleast_2d(values).T)
    if values.dtype.names:
        fields = group.create_group(name)
        for field in values.dtype.names:
            _matlab_item(fields, field, values[field].T)
        return fields.ref
    if values.dtype.hasobject:
        store = group.file.require_group("#refs#")
        cells = [_matlab_item(store, str(len(store)), cell) for cell in values.flat]
        group[name] = np.array(cells, h5py.ref_dtype).reshape(values.shape)
    elif not values.size:
        group[name] = np.array(values.shape, "u8")
        group[name].attrs["MATLAB_empty"] = np.uint8(1)
    else:
        pair = values.dtype.kind == "c"
        group[name] = values.view([("real", "f8"), ("imag", "f8")]) if pair else values
    group[name].attrs["MATLAB_class"] = np.bytes_("cell" if values.dtype.hasobject else "double")
    return group[name].ref


def matlab_7_3(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            _matlab_item(file, name, values)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def netcdf_3(path, **arrays):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, values in arrays.items():
            dims = [f"{name}_{i}" for i in range(values.ndim)]
            for dim, size in zip(dims, values.shape, strict=True):
                file.createDimension(dim, size)
            file.createVariable(name, "d", dims)[:] = values


def zipped(path, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("r.csv", content)


def _text(pack=bytes, **options):
    return lambda path, **columns: path.write_bytes(
        pack(pd.DataFrame(columns).to_csv(index=False, **options).encode())
    )


ARRAYS = {
    "npz": npz,
    "packed npz": lambda path, **arrays: npz(path, np.savez_compressed, **arrays),
    "hdf5": hdf5,
    "blosc": lambda path, **arrays: hdf5(path, dict(hdf5plugin.Blosc()), **arrays),
    "zstd": lambda path, **arrays: hdf5(path, dict(hdf5plugin.Zstd()), **arrays),
    "matlab 5": lambda path, **arrays: scipy.io.savemat(path, arrays, appendmat=False),
    "matlab 7.3": matlab_7_3,
    "netcdf 3": netcdf_3,
}
TABLES = {
    "csv": _text(),
    "semicolons": _text(sep=";", decimal=","),
    "spaces": _text(sep=" "),
    "gzip": _text(gzip.compress),
    "bzip2": _text(bz2.compress),
    "xz": _text(lzma.compress, sep="\t"),
    "zstandard": _text(lambda content: pa.compress(content, "zstd", asbytes=True)),
    "zip": lambda path, **columns: zipped(path, pd.DataFrame(columns).to_csv(index=False)),
    "parquet": lambda path, **columns: pd.DataFrame(columns).to_parquet(path),
    "feather": lambda path, **columns: pd.DataFrame(columns).to_feather(path),
}
FORMATS = ARRAYS | TABLES
