"""NumPy's numbers as Python's. An unsigned or a short one wraps round, and a float32 rounds all it meets."""

from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def plain_number(value: Any) -> Any:
    """A NumPy scalar, or an array without axes, as Python's own. Anything else is left as it is."""
    if getattr(value, "ndim", None) != 0 or not hasattr(value, "item"):
        return value
    # `item` would keep a long double, and turn a span of time into a count of nanoseconds.
    return float(value) if value.dtype.kind == "f" else value if value.dtype.kind in "mM" else value.item()


def plain_count(value: Any) -> Any:
    """As `plain_number`, and a whole float such as 1e4 as an int."""
    value = plain_number(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def make_plain(record: object, counts: Collection[str] = ()) -> None:
    """Convert the fields of a frozen dataclass that is being built."""
    for name, value in vars(record).items():
        vars(record)[name] = plain_count(value) if name in counts else plain_number(value)


def takes_numbers(*counts: str) -> Callable[[Callable[Arguments, Answer]], Callable[Arguments, Answer]]:
    """Convert a function's arguments. Those named in `counts` may also come as whole floats."""

    def decorate(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
        positional = function.__code__.co_varnames[: function.__code__.co_argcount]

        def plain(name: str, value: Any) -> Any:
            return plain_count(value) if name in counts else plain_number(value)

        @wraps(function)
        def converting(*args: Any, **kwargs: Any) -> Answer:
            named = {name: plain(name, value) for name, value in kwargs.items()}
            return function(*map(plain, positional, args), *args[len(positional) :], **named)

        return converting

    return decorate
