"""The columns of a table, and how a header names them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from functools import cached_property
from typing import Literal, NamedTuple

from ccqns_lab.core.errors import InputError
from ccqns_lab.io.numbers import plain
from ccqns_lab.io.text import quoted

_HERTZ = ("hz", "khz", "mhz", "ghz", "thz")
# Each unit in seconds, radians or rad/s. The first is the one that we write.
UNITS: Mapping[str, Mapping[str, Decimal]] = {
    "time": {"ns": Decimal("1e-9"), "us": Decimal("1e-6"), "ms": Decimal("1e-3"), "s": Decimal(1)},
    "clock": {unit: Decimal(1000) ** -power for power, unit in enumerate(("s", "ms", "us", "ns", "ps"))}
    | {"min": Decimal(60), "h": Decimal(3600), "d": Decimal(86400)},
    "angle": {"pi": Decimal(math.pi), "rad": Decimal(1), "deg": Decimal(math.pi) / 180},
    "frequency": {unit: Decimal(math.tau) * 1000**power for power, unit in enumerate(_HERTZ)}
    | {"millihz": Decimal(math.tau) / 1000, "rad_per_s": Decimal(1)},
}
_SPELLED_UNITS = {
    r"(n|nano)sec(ond)?s?": "ns",
    r"(u|micro)sec(ond)?s?|mus": "us",
    r"(m|milli)sec(ond)?s?": "ms",
    r"sec(ond)?s?": "s",
    r"(p|pico)sec(ond)?s?": "ps",
    r"min(ute)?s?": "min",
    r"h(ou)?rs?": "h",
    r"days?": "d",
    r"rad(ian)?s?(per)?s(ec(ond)?)?(?<!^radians)": "rad_per_s",
    r"hertz": "hz",
    r"degrees?": "deg",
    r"radians?": "rad",
}
_UNREAD_UNITS = ("fs", "ps", "min", "h", "dt", "samples", "cycles", "rad_per_s")


def standard_unit(text: str) -> str:
    """Our name of a unit such as `µs` or `seconds`. Any other comes back in lower case."""
    unit = squashed(text) if "/" not in text or "rad" in text else text
    return next((name for spelled, name in _SPELLED_UNITS.items() if re.fullmatch(spelled, unit)), unit)


def squashed(text: str) -> str:
    """Letters and digits alone, so that `Total (µs)` and `total_us` are the same."""
    return re.sub(r"[\W_]", "", plain(text).replace("μ", "u").replace("π", "pi").replace("°", "deg"))


@dataclass(frozen=True)
class Column:
    """`kin` are the starts of other titles that labs give it, which are pointed out but not read."""

    name: str
    kind: Literal["name", "word", "whole", "real", "time", "clock", "angle", "frequency"]
    required: bool = True
    kin: tuple[str, ...] = ()

    @property
    def numeric(self) -> bool:
        return self.kind not in ("name", "word")

    @property
    def units(self) -> Mapping[str, Decimal]:
        return UNITS.get(self.kind, {})

    @property
    def title(self) -> str:
        """The name that we write in a header."""
        return "_".join([self.name, *self.units][:2])


STDERR = Column("stderr", "real", required=False, kin=("err", "sigma", "std", "standard", "uncert"))


class Slot(NamedTuple):
    """Where a file holds a column, under which title and in which unit."""

    position: int
    title: str
    column: Column
    unit: str

    def without_unit(self) -> InputError:
        choices = ", ".join(f"{self.column.name}_{unit}" for unit in self.column.units)
        return InputError(f"The column {quoted(self.title)} must name its unit, as one of {choices}.")


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table."""

    kind: str
    columns: tuple[Column, ...]

    @property
    def titles(self) -> list[str]:
        return [column.title for column in self.columns]

    @property
    def required_titles(self) -> list[str]:
        return [column.title for column in self.columns if column.required]

    @cached_property
    def _spellings(self) -> dict[str, tuple[Column, str]]:
        return {
            squashed(column.name + unit): (column, unit)
            for column in self.columns
            for unit in ("", *column.units)
            # Tables have always been free to hold a column `rabi` of their own.
            if unit or column.required or column.kind != "frequency"
        }

    def slots(self, header: Sequence[str]) -> list[Slot]:
        """The cells of the header that name one of these columns."""
        found = ((position, title, self._named(squashed(title))) for position, title in enumerate(header))
        return [Slot(position, title, *match) for position, title, match in found if match]

    def _named(self, key: str) -> tuple[Column, str] | None:
        """The column and the unit of a title, in which the unit may be spelled out."""
        if key in self._spellings:
            return self._spellings[key]
        for column in (column for column in self.columns if column.units and key.startswith(column.name)):
            if (unit := standard_unit(key.removeprefix(column.name))) in column.units:
                return column, unit
        return None

    def missing(self, header: Sequence[str]) -> list[Column]:
        present = {slot.column for slot in self.slots(header)}
        return [column for column in self.columns if column.required and column not in present]

    def lookalike(self, header: Sequence[str], column: Column, *, cutoff: float) -> str | None:
        """The unknown title that may be a misspelling of this column's."""
        unknown = {squashed(title): title for title in header if not self._named(squashed(title))}
        prefixed = [key for key in unknown if key.startswith((squashed(column.name), *column.kin))]
        nearest = get_close_matches(squashed(column.title), unknown, n=1, cutoff=cutoff) or prefixed
        return unknown[nearest[0]] if nearest else None

    def bind(self, header: Sequence[str], units: Sequence[str] = ()) -> dict[str, Slot]:
        """One slot for each column that is present. `units` is the row of units under the header, if any."""
        candidates = [_with_unit(slot, units) for slot in self.slots(header)]
        bound: dict[str, Slot] = {}
        for slot in sorted(candidates, key=lambda slot: not slot.unit):
            name, lacks_unit = slot.column.name, bool(slot.column.units) and not slot.unit
            if lacks_unit and name not in bound:
                # Dates need no unit, and only the cells show whether a clock holds them.
                if slot.column.kind != "clock":
                    raise slot.without_unit()
                bound[name] = slot
            if not lacks_unit and bound.setdefault(name, slot) != slot:
                raise InputError(
                    f"One column must give {name}, but both {quoted(bound[name].title)} "
                    f"and {quoted(slot.title)} do. Remove or rename one."
                )
        return bound


def _with_unit(slot: Slot, units: Sequence[str]) -> Slot:
    below = standard_unit(units[slot.position]) if slot.position < len(units) else ""
    if slot.column.units and below in _UNREAD_UNITS and below not in slot.column.units:
        raise InputError(
            f"The column {quoted(slot.title)} must be in one of {', '.join(slot.column.units)}, "
            f"but its unit is given as {quoted(units[slot.position])}."
        )
    if below not in slot.column.units:
        return slot
    if slot.unit not in ("", below):
        raise InputError(
            f"The column {quoted(slot.title)} must have one unit, but {below} is given as its unit too."
        )
    return slot._replace(unit=below)
