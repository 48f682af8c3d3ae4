"""pandas and xarray objects as lines of CSV, so that they pass every check that a file does."""

import math
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.scalars import plain_number
from ccqns_lab.io.writing import Cell, csv_text

_TIME_UNIT = re.compile(r"[_ ]+[(\[]?(?:[pnuµμm]?s|min|h)[)\]]?$")


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def is_table(source: object) -> bool:
    """Whether this is a file or columns of data, and not our own objects."""
    fields = getattr(getattr(source, "dtype", None), "names", None)
    frame = hasattr(source, "columns") or hasattr(source, "to_dataframe")
    return is_path(source) or isinstance(source, Mapping) or bool(fields) or frame


def source_name(source: object) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"The {type(source).__name__}"


def frame_lines(source: Any) -> list[str]:
    """A line of titles, a line of units, and then the rows."""
    frame, units = as_frame(source)
    caps.require_at_most("The number of rows", len(frame), caps.TABLE_LINES)
    titles = [re.sub(r"\s+", " ", str(title)) for title in frame.columns]
    # A unit with a digit, such as the 1 of a pure number, would be taken for data.
    below = [re.sub(r".*\d.*|\s", "", units.get(title, ""), flags=re.DOTALL) for title in frame.columns]
    for position, kind in enumerate(frame.dtypes):
        # A span of time has its unit in its type, whatever its title says.
        if kind.kind == "m":
            frame.isetitem(position, frame.iloc[:, position] / np.timedelta64(1, "s"))
            titles[position], below[position] = _TIME_UNIT.sub("", titles[position]), "s"
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    return csv_text([titles, below, *(map(_cell, row) for row in cells)]).split("\n")


def as_frame(source: Any) -> tuple[Any, dict[Any, str]]:
    """A DataFrame with any named index among its columns, and the units that it states."""
    import pandas as pd

    units: dict[Any, str] = {}
    try:
        if hasattr(source, "to_dataframe"):
            source = (
                source.to_dataset(name=source.name or "data") if hasattr(source, "to_dataset") else source
            )
            caps.require_at_most("The number of rows", math.prod(source.sizes.values()), caps.TABLE_LINES)
            units = {name: unit_of(variable.attrs) for name, variable in source.variables.items()}
            source = source.to_dataframe()
        frame = pd.DataFrame(source)
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"A table must be a file, or columns of one length, but is neither: {error}"
        ) from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame.copy(), units


def unit_of(attributes: Mapping[Any, Any]) -> str:
    """The unit that an array's attributes state."""
    stated = (value for key, value in attributes.items() if str(key).lower() in ("units", "unit"))
    return attribute_text(next(stated, ""))


def attribute_text(value: Any) -> str:
    """Without the quotes that Quantify adds by storing its attributes as JSON."""
    if getattr(value, "size", None) == 1:
        value = value.item()
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return text.strip().strip('"') if isinstance(text, str) else ""


def _cell(value: Any) -> Cell:
    value = plain_number(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, int | float) else str(value)
