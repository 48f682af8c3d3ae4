"""The names of a decay's further columns. A qubit, a time, its frequency and its flux have fixed ones."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

from ccqns_lab.core.coordinates import CLOCK, FLUX, FREQUENCY, QUBIT
from ccqns_lab.core.decays import Coordinate
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import UNITS, squashed, standard_unit
from ccqns_lab.io.dates import seconds_of_dates
from ccqns_lab.io.numbers import readings
from ccqns_lab.io.text import quoted

FIXED = (QUBIT, CLOCK, FREQUENCY, FLUX)
DATES = "date"
"""The unit of dates that are already seconds from 1970."""

Values = Sequence[Coordinate | None]

_CLOCK_TITLE = "(?:timestamp|time|datetime|date)"
# A time in µs or ns is rather a second delay than the time of day.
_SCALES = {
    CLOCK: (_CLOCK_TITLE, {unit: float(size) for unit, size in UNITS["clock"].items() if size > 1e-4}),
    FREQUENCY: (
        "qubit(?:frequency|freq)?",
        {unit: float(size / UNITS["frequency"]["hz"]) for unit, size in UNITS["frequency"].items()},
    ),
    FLUX: ("flux", {"phi0": 1.0, "φ0": 1.0}),
}


def fixed_name(title: str, unit: str = "") -> tuple[str, float] | None:
    """The fixed name that this title stands for, if any, and the factor into that name's unit."""
    key = squashed(title.replace("₀", "0"))
    if re.fullmatch("qubits?(name|id|index|label)?", key) and standard_unit(unit) not in UNITS["frequency"]:
        return QUBIT, 1.0
    if unit == DATES:
        return CLOCK, 1.0
    for name, (stem, factors) in _SCALES.items():
        match = re.fullmatch(f"{stem}(.*)", key)
        if match and (own := standard_unit(match[1] or unit.replace("₀", "0"))) in factors:
            return name, factors[own]
    return None


def standardised(title: str, unit: str, values: Values) -> tuple[str, list[Coordinate | None]]:
    """A column under its fixed name and in that name's unit, or else as it is. None is an empty cell."""
    texts = [value for value in values if isinstance(value, str)]
    if texts and re.fullmatch(f"{_CLOCK_TITLE}(s|utc)?", squashed(title)):
        with suppress(InputError):
            seconds = dict(zip(texts, seconds_of_dates(texts).tolist(), strict=True))
            return CLOCK, [seconds.get(value) if isinstance(value, str) else value for value in values]
    name, factor = fixed_name(title, unit) or (title, 1.0)
    if texts or math.isclose(factor, 1):
        return name if name == QUBIT or not texts else title, list(values)
    return name, [None if value is None else float(value) * factor for value in values]


def doubt_about(name: str, values: Values) -> str:
    """Why a column that has a fixed name, after `standardised`, cannot tell its rows apart as it should."""
    texts = [value for value in values if isinstance(value, str)]
    if name != QUBIT and texts and fixed_name(name):
        stray = next((text for text in texts if not readings(text)), texts[0])
        return f"The column {quoted(name)} is kept as text, as {quoted(stray)} is no plain number."
    if name in FIXED and None in values and any(value is not None for value in values):
        return f"The column {quoted(name)} is empty in some rows, which no value of it then picks."
    return ""
