"""Binary formats that are read, and those that are refused by name."""

import gzip
import pickle
import sqlite3
import struct
import subprocess
import sys
import warnings
import zipfile
from contextlib import closing

import h5py
import numpy as np
import scipy.io

from blochtrack.lab.records.formats import compressed
from tests.common.sample_record import LONG, OTHER, T, U, reads, refused
from tests.common.writers import hdf5, matlab_7_3, npz


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name, kind):
    """As MATLAB 7 stores one: the class 17, three names, and a handle into its own store."""
    handle = np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4").tobytes()
    inner = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1))
    inner += element(1, b"") + element(6, handle)
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, inner))


def test_matlab_objects_beside_the_data(path):
    scipy.io.savemat(path, {"signal": U, "t": T}, appendmat=False)
    with path.open("ab") as file:
        file.write(matlab_object("comment", "string") + matlab_object("when", "datetime"))
    reads(path)

    matlab_7_3(path, signal=U, t=T, when=np.array([0xDD000000, 2, 1, 1, 1, 1.0]))
    with h5py.File(path, "r+") as file:
        file["when"].attrs.update(MATLAB_class=np.bytes_("datetime"), MATLAB_object_decode=3)
    reads(path)
    refused(path, "when", channels="when", time="no", dt=1)


def test_fields_with_greek_names(path):
    table = LONG.rename(columns={"uz": "σz"}).to_records(index=False)
    with warnings.catch_warnings(action="ignore"):  # NumPy speaks of its own old releases
        npz(path, table=table)
        np.save(single := path.with_suffix(".npy"), table)
    reads(single, channels="σz")
    reads(path, channels="table/σz")


def test_a_database_is_named(path):
    with closing(sqlite3.connect(path)) as database:
        LONG.to_sql("results", database)
    refused(path, "SQLite.*QCoDeS.*export")


def test_netcdf_dimensions_packing_and_fill_values(path):
    counts = (U.T * 100).round().astype("i2")
    for missing in False, True:
        with scipy.io.netcdf_file(path, "w") as file:
            file.createDimension("time", 30)
            file.createDimension("repetition", 6)
            file.createVariable("time", "d", ("time",))[:] = T
            variable = file.createVariable("uz", "h", ("time", "repetition"))
            variable[:], variable.scale_factor, variable.add_offset = counts, np.float64(0.01), 3
            variable._FillValue = counts[4, 2] if missing else np.int16(-9999)
        refused(path, "fill value") if missing else reads(path, counts.T / 100 + 3)


def test_raw_binary(path):
    U.astype(">f8").tofile(path)
    reads(path, dtype=">f8", shape="-1,30", dt=0.125)
    refused(path, "do not fill the shape", dtype=">f8", shape="-1,7", dt=0.125)
    refused(path, "give dtype", dt=0.125)


def test_formats_that_are_refused_by_name(path, monkeypatch):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/workbook.xml", "")
    refused(path, "workbook. Save the sheet as CSV")
    for content, words in (
        (b"TDSm\x0e\0\0\0", "TDMS"),
        *((pickle.dumps(U, n), "pickle") for n in (0, 2, 5)),
    ):
        path.write_bytes(content)
        refused(path, words)
    monkeypatch.setattr(compressed, "_TRIAL", 1)
    path.write_bytes(gzip.compress(bytes(10**7)) * 2500)
    refused(path, "past the limit of 20")


def test_links_and_virtual_datasets(path):
    source = hdf5(path.with_name("source.h5"), raw=U)
    layout = h5py.VirtualLayout(U.shape, "f8")
    layout[:] = h5py.VirtualSource(source.name, "raw", U.shape)
    with h5py.File(path, "w", userblock_size=8192) as file:
        file.update({"old/uz": OTHER, "uz": h5py.SoftLink("/outer"), "loop": h5py.SoftLink("/")})
        file["outer"], file.attrs["dt"] = h5py.ExternalLink(source.name, "raw"), 0.125
        file.create_virtual_dataset("virtual", layout)
    reads(path)
    reads(path, channels="virtual")
    source.unlink()
    refused(path, "source.h5", channels="outer")
    refused(path, "source.h5", channels="virtual")
    refused(hdf5(path, **{"a/uz": U, "b/uz": OTHER}), "both fit", dt=1)
    reads(hdf5(path, **{"a/uz": U, "a/t": T, "b/uz": OTHER, "t": 2 * T}), channels="a/uz")


def test_what_was_never_written_is_not_read_as_zeros(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("uz", (8, 30), "f8", chunks=(2, 30))[:6] = U
    refused(path, r"shot 6, sample 0", dt=0.125)
    reads(path, dt=0.125, channels="uz[:6]")


def test_a_file_that_another_program_holds_open(path):
    script = "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, hdf5(path, uz=U)], **pipes) as writer:
        writer.stdout.readline()
        refused(path, "another program holds record open", dt=1)
        writer.communicate(b"\n")
