"""Calling a lab's function, and checking what it returns."""

import inspect
import reprlib
import time
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ccqns_drivers.function.deadline import Overdue, run_within
from ccqns_drivers.function.program import Shot
from ccqns_lab.core.errors import InputError

# A call may take a minute, a second more for each further program, and so many times its qubit time or the
# slowest call so far.
_PATIENCE, _SLOWER = 60.0, 5.0


class FunctionError(RuntimeError):
    """A lab's function failed, or what it played or returned cannot be right."""


class Reading(NamedTuple):
    """What one program gave. `ones` are each qubit's. `outcomes`, if given, have shape (shots, qubits)."""

    shots: int
    ones: np.ndarray
    outcomes: np.ndarray | None


class Caller:
    """Plays programs through a function of one program, or of a list of them.

    Attributes:
        readings: Those of the last `play`, in its programs' order. After an error they are all that came.
        begun: How many of its programs the function was given.
    """

    def __init__(self, function: Callable[..., Any], *, batch: bool | None, timeout: float | None) -> None:
        if not callable(function):
            raise InputError(f"The function must be callable, but is a {type(function).__name__}.")
        self.name = getattr(function, "__name__", type(function).__name__)
        try:
            signature = inspect.signature(function)
        except ValueError:
            self.parameters = []
        else:
            self.parameters = list(signature.parameters)
            try:
                signature.bind(None, 1)
            except TypeError:
                raise InputError(
                    f"The function must take (program, shots), but {self.name} takes {signature}."
                ) from None
        self.is_batch = self.parameters[:1] == ["programs"] if batch is None else batch
        self._function, self._timeout, self._slowest = function, timeout, 0.0
        self.readings: list[Reading] = []
        self.begun = 0

    def play(
        self, programs: Sequence[Shot], shots: int, rep_delay: float, **keywords: float
    ) -> list[Reading]:
        """Raises FunctionError unless each program gets all its shots."""
        self.readings, self.begun = [], 0
        for group in [programs] if self.is_batch and programs else [[program] for program in programs]:
            self.begun += len(group)
            self._call(group, shots, sum(program.duration + rep_delay for program in group) * shots, keywords)
            if (fewest := min(reading.shots for reading in self.readings[-len(group) :])) < shots:
                raise FunctionError(f"{self.name} must return {shots:,} shots, but returned {fewest:,}.")
        return self.readings

    def _call(self, programs: Sequence[Shot], shots: int, seconds: float, keywords: dict[str, float]) -> None:
        returned: list[Any] = []
        limit, began = (
            self._timeout or _PATIENCE + len(programs) - 1 + _SLOWER * max(seconds, self._slowest),
            time.monotonic(),
        )

        def work() -> None:
            if not self.is_batch:
                returned.append(self._function(programs[0], shots, **keywords))
                return
            answer = self._function(list(programs), shots, **keywords)
            if isinstance(answer, str | Mapping) or not np.iterable(answer):
                raise FunctionError(f"{self.name} must return a list, but returned {_described(answer)}.")
            # One by one, so that a generator that fails keeps what it has given.
            for _, result in zip(range(len(programs) + 1), answer, strict=False):
                returned.append(result)

        try:
            run_within(limit, work)
        except BaseException as error:
            self._read(returned, programs, shots)
            if isinstance(error, Overdue):
                raise FunctionError(
                    f"{self.name} must return within {limit:.3g} s, but hung{_place(error)}. If it is only "
                    "slow, raise the option `timeout`."
                ) from None
            if isinstance(error, FunctionError | KeyboardInterrupt):
                raise
            cause = f"{type(error).__name__}{_place(error)}: {error}".rstrip(": .")
            raise FunctionError(f"{self.name} raised {cause}.") from error
        self._slowest = max(self._slowest, time.monotonic() - began)
        if len(returned) != len(programs):
            raise FunctionError(
                f"{self.name} must return one result for each of {len(programs)} programs, but returned "
                f"{len(returned) if len(returned) < len(programs) else 'more'}. None can be booked."
            )
        if faults := self._read(returned, programs, shots):
            raise FunctionError(faults[0])

    def _read(self, returned: Iterable[Any], programs: Sequence[Shot], shots: int) -> list[str]:
        """Add a reading for each result. One that cannot be used gets no shots, and its fault is returned."""
        faults = []
        for result, program in zip(returned, programs, strict=False):
            try:
                self.readings.append(_reading(result, shots, len(program.parts)))
            except ValueError as fault:
                faults.append(f"{self.name} must return {fault}.")
                self.readings.append(Reading(0, np.zeros(len(program.parts), dtype=int), None))
        return faults


def _reading(result: Any, shots: int, qubits: int) -> Reading:
    """A ValueError says what should have been returned, and what was."""
    wanted = "the number of ones or each shot's outcome" if qubits == 1 else "each shot's outcomes"
    try:
        values = np.asarray(result)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind == "c":
        raise ValueError(f"{wanted}, but returned complex numbers. Classify each IQ point as 0 or 1")
    if values.dtype.kind not in "biuf" or (not values.ndim and qubits > 1):
        raise ValueError(f"{wanted}, but returned {_described(result)}")
    if not values.ndim:
        if not (0 <= values <= shots and values % 1 == 0):
            advice = ". Return a count, and not a probability" * bool(0 < values < 1)
            raise ValueError(f"a whole number of ones from 0 to {shots:,}, but returned {values}{advice}")
        return Reading(shots, np.array([int(values)]), None)
    outcomes = values.reshape(-1, qubits) if not values.size or (values.ndim, qubits) == (1, 1) else values
    if outcomes.shape[1:] != (qubits,) or len(outcomes) > shots:
        shape = f"({shots}, {qubits})" if qubits > 1 else f"({shots},)"
        raise ValueError(f"outcomes of shape {shape}, but returned the shape {values.shape}")
    if (odd := outcomes[(outcomes != 0) & (outcomes != 1)]).size:
        raise ValueError(f"outcomes of 0 for the ground state and 1 for the excited, but one is {odd[0]:g}")
    return Reading(len(outcomes), np.count_nonzero(outcomes, axis=0), outcomes.astype(bool, order="C"))


def _described(value: Any) -> str:
    if value is None or isinstance(value, Real):
        return str(value)
    return f"the {type(value).__name__} {reprlib.repr(value)}"


def _place(error: BaseException) -> str:
    """The line of the function itself that was running, which is the first below this module's frames."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = max(index for index, frame in enumerate(frames) if frame.filename == __file__)
    return "".join(f" in line {frame.lineno} of {frame.filename}" for frame in frames[ours + 1 : ours + 2])
