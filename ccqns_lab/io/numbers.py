"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal

from ccqns_lab.core.errors import InputError
from ccqns_lab.io.text import quoted

_DASHES = str.maketrans(dict.fromkeys("−‐‑‒–—", "-"))
_EXPONENT = r"(?:e[+-]?\d{1,3})?"
_GROUPED = r"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+"
_LONGEST = 100
_BLANK = re.compile(r"[+-]?nan|#?n/a|<?na>?|null|none|-*")
_ORDINARY = re.compile(r"-?(?:\d{1,30}|0\.\d{1,30})", re.ASCII)
# The numbers that each decimal mark allows. The other mark, a space or an apostrophe may group thousands.
_SPELLINGS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED.format(mark=f'[{group}]')})(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for decimal, group in ((".", ", '’"), (",", ". '’"))
}


def plain(text: str) -> str:
    """Lower case, with ordinary forms of wide letters, spaces and dashes, and no spreadsheet text mark."""
    if not text.isascii():
        # Folding a superscript would turn 10⁴ into 104.
        text = "".join(
            char if unicodedata.category(char) == "No" else unicodedata.normalize("NFKC", char)
            for char in text
        ).translate(_DASHES)
    return text.casefold().strip().removeprefix("'")


def is_blank(text: str) -> bool:
    """Whether the cell is empty, or says in some program's way that it has no value."""
    return bool(_BLANK.fullmatch(plain(text)))


def readings(text: str) -> dict[str, Decimal]:
    """The value of the text under each decimal mark that can spell it. Empty if it is no number."""
    if len(text) > _LONGEST:
        return {}
    text = plain(text)
    if text[-1:] in ("-", ")"):
        text = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)
    return {
        mark: Decimal(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def decimal_marks(cells: Iterable[tuple[str, bool]]) -> set[str]:
    """The decimal marks that a table's cells prove. Each cell comes with whether it must be whole."""
    proven: set[str] = set()
    for text, whole in cells:
        if "." in text or "," in text:
            values = readings(text)
            if whole and len(values) == 2:
                values = {mark: value for mark, value in values.items() if value == int(value)}
            if len(values) == 1:
                proven.update(values)
    return proven


def read_number(column: str, text: str, proven: Callable[[], set[str]], delimiter: str) -> Decimal:
    """A cell's value. One like 1.234 or 1,234 is settled by the marks that the rest of its table proves."""
    if _ORDINARY.fullmatch(text):
        return Decimal(text)
    values = readings(text)
    if not values:
        raise InputError(f"{column} must be a finite number, but is {quoted(text) if text else 'empty'}.")
    if len(set(values.values())) == 1:
        return next(iter(values.values()))
    marks = proven()
    if marks == {"."} or (not marks and "." in text and delimiter != ";"):
        return values["."]
    # Where commas part the cells, a point that groups thousands is too unusual to infer.
    if marks == {","} and (delimiter != "," or "," in text):
        return values[","]
    small, large = sorted(values.values(), key=abs)
    raise InputError(
        f"{column} is ambiguous: {quoted(text)} can mean {small.normalize():f} or {large}. "
        "Save the numbers with one decimal mark and no thousands separators."
    )
