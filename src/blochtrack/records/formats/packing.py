"""netCDF's conventions for packed and missing values, which HDF5 files follow too."""

from dataclasses import replace
from typing import Any

import numpy as np

from blochtrack import checks
from blochtrack.records.arrays import Array, converted
from blochtrack.records.contents import Variable

USED = "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"


def attribute(value: Any) -> Any:
    """As text or a number, where it is one."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def unpacked(variable: Variable) -> Variable:
    attrs = variable.attrs
    if variable.dtype.kind not in "iuf" or not attrs.keys() & USED:
        return variable
    fills = [x for key in USED[2:4] for x in np.ravel(attrs.get(key, [])) if not isinstance(x, str)]

    def load() -> Array:
        scale = checks.finite("scale_factor", attrs.get("scale_factor", 1))
        offset = checks.finite("add_offset", attrs.get("add_offset", 0))

        def unpack(values: np.ndarray) -> np.ndarray:
            missing = np.isin(values, np.array(fills).astype(values.dtype))
            if str(attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
                values = values.astype(f"u{values.itemsize}")
            return np.where(missing, np.nan, values.astype(float) * scale + offset)

        return converted(variable.array, float, unpack)

    why = f"the value is missing: the file has its fill value {fills[0]:g} there." if fills else ""
    return replace(
        variable,
        dtype=np.dtype(float),
        load=load,
        why_missing=lambda index: variable.why_missing(index) or why,
    )
