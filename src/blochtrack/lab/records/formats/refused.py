"""Formats that are known and not read, each with the way to export it."""

import re

from blochtrack.lab.records.contents import Contents, Request
from blochtrack.support.errors import InputError

_WORKBOOK = "a spreadsheet workbook. Save the sheet as CSV"
_KNOWN = {
    rb"\xd0\xcf\x11\xe0": _WORKBOOK,
    rb"PK\x03\x04.*(xl/|\[Content_Types\]|docProps/|_rels/|opendocument)": _WORKBOOK,
    rb"PK(\x03\x04|\x05\x06)": (
        "a zip archive of several files or none. Unpack it, and give the folder"
    ),
    rb".{257}ustar[\0 ]": "a tar archive. Unpack it, and give the file or the folder",
    rb"SQLite format 3\0": (
        "an SQLite database. If QCoDeS wrote it, export the run with "
        "load_by_id(N).export('netcdf'), and give that file. Otherwise export the table as CSV"
    ),
    rb"TDS[mh]": "a TDMS file. Export it as HDF5, for example with npTDMS's TdmsFile.as_hdf",
    rb"\x80[\x02\x03][c\]}(X]|\x80[\x04\x05]\x95.{4}\0{4}|(\(dp0|\(lp0|cnumpy[\w.]*|ccopy_reg)\n": (
        "a pickle, which could run code and is never opened. If you trust it, load it in Python "
        "and save the arrays with numpy.savez"
    ),
}


def _reason(request: Request) -> str:
    return next(
        (why for mark, why in _KNOWN.items() if re.match(mark, request.head, re.DOTALL)), ""
    )


def recognises(request: Request) -> bool:
    return not request.options.dtype and bool(_reason(request))


def read(request: Request) -> Contents:
    raise InputError(f"this is {_reason(request)}.")
