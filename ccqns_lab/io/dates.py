"""Dates as people, programs and spreadsheets write them."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.text import quoted

_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?![\d.])|\d{8}T\d|\d+[ -][a-z]{3,}[ ,-]+\d|[a-z]{3,}\.? +\d+,? +\d", re.I
)
_YEAR_LAST = re.compile(r"^'?(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?!\d),?")
_ZONED = re.compile(r":\d\d(?:[.,]\d+)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$", re.I)
_ISO = "Write dates as in 2026-03-01T12:00:00."


def is_date(text: str) -> bool:
    return len(text) < 60 and bool(_DATE.search(text))


def seconds_of_dates(texts: Sequence[str]) -> Floats:
    """From 1970. A date without a zone is taken as UTC, as only differences matter."""
    if stray := [text for text in texts if not is_date(text)]:
        raise InputError(f"Times must be all numbers or all dates, but one is {quoted(stray[0])}. {_ISO}")
    if len({bool(_ZONED.search(text)) for text in texts}) > 1:
        raise InputError("Dates must all have a time zone or all lack one, but only some have one.")
    marks = {match[2] for text in texts if (match := _YEAR_LAST.match(text))}
    # No country puts the month first between points.
    orders = [(1, 3)] if marks <= {"."} else [(1, 3), (3, 1)]
    tried = [_parsed([_year_first(text, *order) for text in texts]) for order in orders]
    valid = [seconds for seconds in tried if np.isfinite(seconds).all()]
    if not valid:
        wrong = texts[int(np.isnan(min(tried, key=lambda seconds: np.isnan(seconds).sum())).argmax())]
        raise InputError(f"A date must be valid, but one is {quoted(wrong)}. {_ISO}")
    if np.ptp(valid[0] - valid[-1]) > 1:
        raise InputError(
            f"The date {quoted(texts[0])} is ambiguous: the day or the month may be first. {_ISO}"
        )
    return valid[0]


def _year_first(text: str, day: int, month: int) -> str:
    text = re.sub(r"(?<=:\d\d),(?=\d)", ".", text)
    return _YEAR_LAST.sub(lambda date: f"{('20' + date[4])[-4:]}-{date[month]:0>2}-{date[day]:0>2}", text)


def _parsed(texts: Sequence[str]) -> Floats:
    """NaN for what is no date."""
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(list(texts), format="mixed", utc=True, errors="coerce", yearfirst=True)
    seconds = np.array((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(seconds=1), dtype=float)
    # pandas would take a 13th month for the day.
    seconds[[bool(re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)", text)) for text in texts]] = np.nan
    return seconds
