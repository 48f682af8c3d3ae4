"""What was measured: counts or expectation values for each sequence and setting."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.scalars import make_plain

REFERENCE = "reference"
"""The sequence name for no train at all. Its rows calibrate preparation and readout."""

PREPARATIONS = ("x+", "x-", "y+", "y-", "z+", "z-")
AXES = ("x", "y", "z")
PREPARED_VECTORS = np.kron(np.eye(3), [[1.0], [-1.0]])
PREPARED_AFFINE = np.column_stack([PREPARED_VECTORS, np.ones(6)])


class Setting(NamedTuple):
    prepare: str
    measure: str


ALL_SETTINGS = tuple(Setting(prepare, measure) for prepare in PREPARATIONS for measure in AXES)

# Expectations that come without an error bar are taken to be good to this.
EXACT_STDERR = 1e-4


@dataclass(frozen=True)
class _Row:
    sequence: str
    prepare: str
    measure: str

    def __post_init__(self) -> None:
        for name, allowed in (("prepare", PREPARATIONS), ("measure", AXES)):
            if getattr(self, name) not in allowed:
                raise InputError(
                    f"{name} must be one of {' '.join(allowed)}, but is {getattr(self, name)!r}."
                )


@dataclass(frozen=True)
class Count(_Row):
    """The outcomes of one setting. Their mean is 1 − 2·ones/shots.

    Attributes:
        sequence: The name of the sequence, or `reference` for no train at all.
        prepare: The initial state: x+, x-, y+, y-, z+ or z-. The ground state is z+.
        measure: The measured axis: x, y or z.
        shots: The number of outcomes.
        ones: How many of them were −1, which is the bit 1.
        time_s: When they were measured, in seconds from any origin. Without it, the order of the rows stands
            for time. Rows that differ only in this are equal.

    Examples:
        >>> row = Count("echo", prepare="x+", measure="x", shots=1000, ones=250)
        >>> float(Measurements([row]).grid("echo").mean[0, 0])
        0.5
    """

    shots: int
    ones: int
    time_s: float | None = field(default=None, compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        make_plain(self, counts=("shots", "ones"))
        caps.require_at_most("shots", self.shots, caps.SHOTS)
        if not 0 <= self.ones <= self.shots:
            raise InputError(f"ones must lie between 0 and shots ({self.shots}), but is {self.ones}.")


@dataclass(frozen=True)
class Expectation(_Row):
    """A mean outcome, with its standard error if that is known.

    Attributes:
        sequence: The name of the sequence, or `reference` for no train at all.
        prepare: The initial state: x+, x-, y+, y-, z+ or z-. The ground state is z+.
        measure: The measured axis: x, y or z.
        expectation: The mean of outcomes ±1. Readout correction may take it a little past ±1.
        stderr: Its standard error. None or 0 is taken as 10⁻⁴.

    Examples:
        Repeats are pooled with weights 1/stderr², here (4·0.5 + 0.6)/5:

        >>> rows = [Expectation("echo", "x+", "x", 0.5, 0.01), Expectation("echo", "x+", "x", 0.6, 0.02)]
        >>> print(f"{Measurements(rows).grid('echo').mean[0, 0]:.3f}")
        0.520
    """

    expectation: float
    stderr: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        make_plain(self)
        if self.stderr is not None and not (math.isfinite(self.stderr) and self.stderr >= 0):
            raise InputError(f"stderr must be finite and not negative, but is {self.stderr}.")
        # Readout correction can push a noisy value past ±1.
        if not abs(self.expectation) <= 1.1 + 5 * (self.stderr or 0):
            raise InputError(f"expectation must lie between -1 and 1, but is {self.expectation}.")


@dataclass(frozen=True)
class SettingGrid:
    """One sequence's pooled rows. Arrays are (6 preparations, 3 axes).

    A setting that was not measured has mean 0 and infinite variance. `shots` is 0 for expectations.
    """

    mean: Floats
    variance: Floats
    shots: Floats

    @property
    def measured(self) -> np.ndarray:
        return np.isfinite(self.variance)


class Measurements:
    """Rows of counts, or of expectations, in the order measured. Repeated settings are pooled.

    Args:
        rows: All `Count` or all `Expectation`, or a DataFrame or an xarray dataset with their columns.

    Examples:
        Two runs add up to 400 ones in 2000 shots, a mean of 1 − 2·400/2000:

        >>> first = Measurements([Count("echo", "x+", "x", shots=1000, ones=100)])
        >>> both = first + Measurements([Count("echo", "x+", "x", shots=1000, ones=300)])
        >>> both.names, float(both.grid("echo").mean[0, 0])
        (('echo',), 0.6)
    """

    def __init__(self, rows: Iterable[Count | Expectation]) -> None:
        if hasattr(rows, "columns") or hasattr(rows, "to_dataframe"):
            from ccqns_lab.io.counts import read_measurements

            rows = read_measurements(rows).rows
        self.rows: tuple[Count | Expectation, ...] = tuple(rows)
        if len({type(row) for row in self.rows}) > 1:
            raise InputError(
                "Measurements must be all counts, all expectations or all of a pair, but are a mixture."
            )
        self._by_sequence: dict[str, list[Count | Expectation]] = {}
        for row in self.rows:
            if not (isinstance(row, Count) and row.shots == 0):
                self._by_sequence.setdefault(row.sequence, []).append(row)

    def __add__(self, other: Measurements) -> Measurements:
        return Measurements(self.rows + other.rows)

    def __contains__(self, name: str) -> bool:
        return name in self._by_sequence

    def __repr__(self) -> str:
        return f"<Measurements: {len(self.rows)} rows of {len(self.names)} sequences>"

    @property
    def names(self) -> tuple[str, ...]:
        """The measured sequences, `reference` included, in order of first appearance."""
        return tuple(self._by_sequence)

    @property
    def are_counts(self) -> bool:
        return any(isinstance(row, Count) for row in self.rows[:1])

    @property
    def are_of_pair(self) -> bool:
        """Whether the rows are `PairCount`, and so measure two axes."""
        return any(len(row.measure) == 2 for row in self.rows[:1])

    def select(self, names: Iterable[str]) -> Measurements:
        """Only the rows of these sequences, and the `reference` rows."""
        kept = {*names, REFERENCE}
        return Measurements(row for row in self.rows if row.sequence in kept)

    def grid(self, name: str) -> SettingGrid:
        if self.are_of_pair:
            raise InputError("The measurements must be of one qubit, but are of a pair.")
        weight, total = np.zeros((6, 3)), np.zeros((6, 3))
        for row in self._by_sequence.get(name, ()):
            cell = PREPARATIONS.index(row.prepare), AXES.index(row.measure)
            if isinstance(row, Count):
                weight[cell] += row.shots
                total[cell] += row.shots - 2 * row.ones
            else:
                precision = 1 / (row.stderr or EXACT_STDERR) ** 2
                weight[cell] += precision
                total[cell] += precision * row.expectation
        with np.errstate(divide="ignore"):
            mean, variance = total / np.where(weight > 0, weight, np.inf), 1 / weight
        if not self.are_counts:
            return SettingGrid(mean, variance, np.zeros((6, 3)))
        # One pseudo-count of each outcome keeps the error bar open when all shots agree.
        return SettingGrid(mean, (1 - (total / (weight + 2)) ** 2) * variance, weight)


def binomial_variance(expectation: Floats, shots: Floats) -> Floats:
    """Of a mean of outcomes ±1. It stays open where the expectation nears ±1, as one count could differ."""
    counted = np.maximum(shots, 1)
    return np.maximum(1 - expectation**2, np.minimum(4 / counted, 1)) / counted
