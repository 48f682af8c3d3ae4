"""What any file comes down to: named arrays, and what it says about them."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, Self, get_args

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.decays import DECAY_FAMILIES, Coordinate
from ccqns_lab.core.errors import InputError, require_one_of, require_whole, suggest
from ccqns_lab.core.scalars import make_plain
from ccqns_lab.io.columns import UNITS, standard_unit
from ccqns_lab.io.importing.values import as_array, plain_values, stated_unit, typed
from ccqns_lab.io.numbers import plain
from ccqns_lab.io.text import quoted

Swept = Literal["total", "spacing", "half-spacing", "frequency"]

_INDEXED = re.compile(r"(.+)\[([\d\s:,-]+)\]")
_UNIT_IN_TITLE = re.compile(r"(?:[\s_/]+|\s*[(\[]\s*)([^\W\d_]+|°)\s*[)\]]?$")
_TITLE_UNITS = ("ps", *UNITS["time"], "hz", "khz", "mhz", "deg", "rad")


@dataclass(frozen=True, kw_only=True)
class Choices:
    """How arrays become decay points, in the words of `import_decay`. None leaves a choice open."""

    dataset: str | None = None
    time: str | None = None
    time_unit: str | None = None
    signal: str | None = None
    quadrature: str | None = None
    phase: str | None = None
    phase_unit: str | None = None
    minus: str | None = None
    stderr: str | None = None
    ones: str | None = None
    shots: int | str | None = None
    where: Mapping[str, Any] | None = None
    average: bool | None = None
    calibration_points: int | None = None
    family: str | None = None
    pulses: int | str | None = None
    swept: Swept | None = None
    pulse_width: float | None = None
    rabi: float | None = None
    time_scale: float | None = None
    time_offset: float | None = None
    spacing: float | None = None
    decays_to_zero: bool | None = None

    def __post_init__(self) -> None:
        make_plain(self, counts=("shots", "pulses", "calibration_points"))
        vars(self)["time_unit"] = self.time_unit and standard_unit(self.time_unit)
        vars(self)["dataset"] = None if self.dataset is None else str(self.dataset)
        allowed = {
            "time_unit": [*UNITS["time"], *(UNITS["frequency"] if self.swept in (None, "frequency") else ())],
            "phase_unit": ("deg", "rad"),
            "family": DECAY_FAMILIES,
            "swept": get_args(Swept),
        }
        for name, value in self.made.items():
            if name in allowed:
                require_one_of(name, value, allowed[name])
            elif name in ("shots", "pulses", "calibration_points") and not isinstance(value, str):
                require_whole(name, value, int(name == "shots"))
            elif name in ("time_scale", "spacing", "time_offset"):
                least = -math.inf if name == "time_offset" else 0
                if not (isinstance(value, int | float) and least < value < math.inf):
                    raise InputError(
                        f"{name} must be a {'finite' if least else 'positive'} number, but is {value!r}."
                    )
        if not isinstance(self.where or {}, Mapping):
            raise InputError(f"where must be a dict such as {{'qubit': 'q1'}}, but is {self.where!r}.")
        if (self.calibration_points or 0) % 2:
            raise InputError(f"calibration_points must be even, but is {self.calibration_points}.")
        for alternatives in (
            ("signal", "ones"),
            ("quadrature", "phase", "minus", "ones"),
            ("stderr", "ones"),
        ):
            if len(both := [name for name in alternatives if name in self.made]) > 1:
                raise InputError(f"At most one of {' and '.join(both)} must be given, but all are.")

    @property
    def made(self) -> dict[str, Any]:
        return {
            attribute.name: value
            for attribute in fields(self)
            if (value := getattr(self, attribute.name)) is not None
        }

    def over(self, said: Self) -> Self:
        """These choices, and the file's own where these leave them open and they still apply."""
        void: list[str] = []
        if self.ones or self.signal:
            void += ["signal", "quadrature", "phase", "minus", "stderr", "ones"]
        if self.quadrature or self.phase or self.minus:
            void += ["quadrature", "phase", "minus", "stderr"]
        if self.time not in (None, said.time):
            void += ["time_unit", "swept"]
        if self.spacing:
            void += ["pulses", "swept"]
        return replace(said, **dict.fromkeys(void) | self.made)


@dataclass(frozen=True)
class Array:
    """One array of a file. It is read only when it is needed, and refused before that if it is too large.

    Attributes:
        shape: None if only reading tells.
        axes: The names of its axes, if the file has any.
        is_swept: Whether the file marks it as a coordinate.
        has_time_type: Whether its type, and not a label, makes it seconds.
        read_as_text: For a table's column of numbers, in which a spoilt cell must still tell rows apart.
    """

    read: Callable[[], Any]
    shape: tuple[int, ...] | None = None
    unit: str = ""
    label: str = ""
    axes: tuple[str, ...] = ()
    is_swept: bool = False
    is_text: bool = False
    has_time_type: bool = False
    read_as_text: Callable[[], Any] | None = None

    @classmethod
    def of(cls, values: Any, **about: Any) -> Self:
        array = as_array(values)
        about = {"unit": stated_unit(values), **about, **typed(array.dtype)}
        return cls(lambda: array, array.shape, **about)

    @cached_property
    def values(self) -> np.ndarray:
        caps.require_at_most(
            "The number of values in an array", math.prod(self.shape or ()), caps.ARRAY_VALUES
        )
        return plain_values(self.read())

    @property
    def extent(self) -> tuple[int, ...]:
        return self.values.shape if self.shape is None else self.shape


@dataclass(frozen=True)
class Dataset:
    """One experiment. A file may hold several, which `name` tells apart.

    Attributes:
        title: The experiment's name in the file.
        said: What the file and its program's conventions settle.
        doubts: Warnings that apply if the choice of that name is left to the file.
        may_end_in_calibration: Whether its program adds calibration points without marking them.
        coordinates: Those that all its points share, such as their qubit.
    """

    arrays: Mapping[str, Array]
    program: str
    name: str = ""
    title: str = ""
    qubit: str = ""
    said: Choices = field(default_factory=Choices)
    doubts: Mapping[str, str] = field(default_factory=dict)
    may_end_in_calibration: bool = False
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)

    def holds(self, name: str) -> bool:
        try:
            self.array(name)
        except InputError:
            return False
        return True

    def array(self, name: str) -> Array:
        """By its name, by the end of its path, or with an index as in `data[:,0]`."""
        if name in self.arrays:
            return self.arrays[name]
        exact = name.strip("/")
        for matches in (
            lambda key: plain(key) == plain(exact),
            lambda key: key.endswith(f"/{exact}"),
        ):
            if len(found := list(filter(matches, self.arrays))) == 1:
                return self.arrays[found[0]]
        if indexed := _INDEXED.fullmatch(name):
            return _part(self.array(indexed[1]), indexed[2])
        known = ", ".join(map(quoted, list(self.arrays)[:20]))
        raise InputError(
            f"An array must be one of {known}, but is {quoted(name)}.{suggest(name, self.arrays)}"
        )

    def unit(self, name: str) -> str:
        """As stated beside the array, or at the end of its name or label."""
        if (array := self.array(name)).has_time_type:
            return array.unit
        titles = (plain(title) for title in (_INDEXED.sub(r"\1", name), array.label))
        ends = (standard_unit(end[1]) for title in titles if (end := _UNIT_IN_TITLE.search(title)))
        in_title, stated = next((end for end in ends if end in _TITLE_UNITS), ""), standard_unit(array.unit)
        return f"{stated} or {in_title}" if stated and in_title not in ("", stated) else stated or in_title

    def words(self, name: str) -> str:
        """The array's name and label, as lower-case words between spaces."""
        return spaced(f"{name.rpartition('/')[2]} {self.array(name).label}")


def spaced(text: str) -> str:
    """`HahnEcho_q0` as ` hahn echo q0 `."""
    return f" {re.sub(r'[^a-zτ0-9*]+', ' ', re.sub('(?<=[a-z])(?=[A-Z])', ' ', text).lower()).strip()} "


def _part(array: Array, index: str) -> Array:
    try:
        key = tuple(
            slice(*(int(end) if end.strip() else None for end in part.split(":")))
            if ":" in part
            else int(part)
            for part in index.split(",")
        )
        values = array.values[key]
    except InputError:
        raise
    except (IndexError, ValueError, TypeError):
        raise InputError(f"An index must fit the shape {array.extent}, but is [{index}].") from None
    kept = (axis for at, axis in enumerate(array.axes) if at >= len(key) or isinstance(key[at], slice))
    return replace(array, read=lambda: values, shape=values.shape, axes=tuple(kept), is_swept=False)
