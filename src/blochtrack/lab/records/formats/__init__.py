"""The formats. Each module has `recognises(request)`, by the content, and `read(request)`."""

from dataclasses import replace

from blochtrack.lab.records.contents import Contents, Request
from blochtrack.lab.records.formats import (
    compressed,
    feather,
    hdf5,
    labone,
    matlab,
    netcdf,
    npy,
    parquet,
    raw,
    refused,
    text,
)
from blochtrack.lab.records.options import named
from blochtrack.support.errors import InputError
from blochtrack.support.text_files import check_readable

# In the order in which they are tried.
FORMATS = npy, matlab, hdf5, netcdf, parquet, feather, refused, raw, labone, text


def read(request: Request) -> Contents:
    check_readable(request.path)
    if unpacked := compressed.unpack(request):
        check_readable(unpacked)
        request = replace(request, path=unpacked)
    module = next(module for module in FORMATS if module.recognises(request))
    if request.options.dtype and module is not raw:
        raise InputError(
            f"{named('dtype')} is for raw binary files, but this one states its own types. Leave "
            "it out."
        )
    contents: Contents = module.read(request)
    return replace(contents, format=f"compressed {contents.format}") if unpacked else contents
