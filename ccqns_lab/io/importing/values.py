"""Arrays as plain numbers or text: a masked value is NaN, and a time of any type is in seconds."""

import datetime
from typing import Any

import numpy as np

from ccqns_lab.io.frames import unit_of
from ccqns_lab.io.further_columns import DATES


def typed(kind: np.dtype) -> dict[str, Any]:
    """What an array's type says of it, as fields of `Array`."""
    if kind.kind in "mM" and (not isinstance(kind, np.dtype) or np.datetime_data(kind)[0] != "generic"):
        return {"unit": "s" if kind.kind == "m" else DATES, "has_time_type": True}
    return {"is_text": kind.kind in "OSUT"}


def stated_unit(values: Any) -> str:
    """That of an xarray array, or of a quantity of pint or astropy."""
    if hasattr(values, "magnitude") or (isinstance(values, np.ndarray) and hasattr(values, "unit")):
        return str(getattr(values, "units", None) or getattr(values, "unit", ""))
    return unit_of(getattr(values, "attrs", {}))


def as_array(values: Any) -> np.ndarray:
    """With its mask, and with Python's and pandas' objects as the NumPy type that holds them."""
    values = getattr(values, "magnitude", values)
    parts = values if isinstance(values, list | tuple) else [values]
    is_masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
    if is_masked and parts is values:
        values = np.ma.stack(values)
    array = values if is_masked else np.asarray(values)
    if array.dtype.kind != "O":
        return array
    import pandas as pd

    cells = np.ma.filled(array, np.nan).ravel()
    is_empty = pd.isna(cells)
    first = next(iter(cells[~is_empty]), None)
    if isinstance(first, datetime.timedelta | np.timedelta64):
        return pd.to_timedelta(cells).to_numpy().reshape(array.shape)
    if isinstance(first, datetime.date | np.datetime64):
        return pd.to_datetime(cells, utc=True).tz_localize(None).to_numpy().reshape(array.shape)
    cells = np.where(is_empty, "" if isinstance(first, str) else np.nan, cells).reshape(array.shape)
    if isinstance(first, str | bytes):
        return cells.astype(type(first))
    return cells.astype(complex if isinstance(first, complex) else float)


def plain_values(values: Any) -> np.ndarray:
    array, mask = np.asarray(values), np.ma.getmask(values)
    if array.dtype.kind == "M":
        array = array - np.datetime64(0, "s")
    if array.dtype.kind == "m":
        array = np.asarray(array / np.timedelta64(1, "s"))
    if mask is np.ma.nomask:
        return array
    return (
        np.where(mask, "", array.astype(str)) if array.dtype.kind in "OSUT" else np.where(mask, np.nan, array)
    )
