"""The error for input that cannot be used, and the warning for a result in doubt."""

from collections.abc import Iterable
from difflib import get_close_matches

from ccqns_lab.core.scalars import plain_count


class InputError(ValueError):
    """Input that cannot be used. The message says what must hold and what was given."""


class DoubtfulResult(UserWarning):
    """The work went on, but its result may mislead."""


def suggest(given: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known word, or nothing if none is near."""
    nearest = get_close_matches(given, list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def require_one_of(name: str, value: object, allowed: Iterable[object]) -> None:
    choices = list(allowed)
    if value not in choices:
        words = [str(choice) for choice in choices]
        wanted = f"one of {', '.join(words)}" if len(words) > 1 else words[0]
        raise InputError(f"{name} must be {wanted}, but is {value!r}.{suggest(str(value), words)}")


def require_whole(name: str, value: object, least: int) -> int:
    """The value as Python's int. It may come as 1e4, or as any NumPy number."""
    if not isinstance(count := plain_count(value), int) or count < least:
        raise InputError(f"{name} must be a whole number from {least}, but is {count!r}.")
    return count
