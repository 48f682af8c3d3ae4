"""Tables of pulse sequences, one row a pulse."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from ccqns_lab.control.pairs import PairSequence, as_pair
from ccqns_lab.control.purpose import purpose_of
from ccqns_lab.control.requests import Request, required_settings
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, require_one_of
from ccqns_lab.core.measurements import REFERENCE
from ccqns_lab.io.columns import Column, Layout
from ccqns_lab.io.frames import is_table
from ccqns_lab.io.numbers import plain
from ccqns_lab.io.table import Row, read_table
from ccqns_lab.io.text import quoted
from ccqns_lab.io.writing import Cell, csv_text, write_atomically

_LAYOUT = Layout(
    "sequences",
    (
        Column("sequence", "name"),
        Column("cycle", "time"),
        Column("repetitions", "whole"),
        Column("phi_r", "angle", required=False),
        Column("start", "time"),
        Column("area", "angle"),
        Column("width", "time"),
        Column("phase", "angle", required=False),
    ),
)
_REQUESTS = Layout("requested sequences", (*_LAYOUT.columns, Column("shots", "whole")))
_QUBIT = Column("qubit", "whole", required=False)
_WITH_QUBIT = Layout("sequences", (*_LAYOUT.columns, _QUBIT))
_SETTINGS = "settings"
_PAIR_REQUESTS = [*_WITH_QUBIT.titles, "shots", _SETTINGS]
_PULSE_COLUMNS = ("start", "area", "width")


def read_sequences(path: Any) -> list[PulseSequence]:
    """Read a table of sequences, one row a pulse.

    Args:
        path: A file, a DataFrame or an xarray dataset with the columns `sequence`, `cycle_ns`, `repetitions`,
            `start_ns`, `area_pi` and `width_ns`, and optionally `phi_r_pi` and `phase_pi`. A title's ending
            names its unit, and may be another, as in `cycle_us`. A sequence whose only row has no pulse is
            free evolution. With a column `qubit` that is ever 1, all are read as `PairSequence`.

    Returns:
        The sequences in order of first appearance, in seconds and radians.

    Raises:
        InputError: If the table cannot be read. The message names the file, and the line if one is at fault.

    Examples:
        >>> with open("sequences.csv", "w") as file:
        ...     print("sequence,cycle_us,repetitions,start_ns,area_pi,width_ns", file=file)
        ...     print("echo,1,10,490,1,20", file=file)
        >>> (echo,) = read_sequences("sequences.csv")
        >>> print(f"{echo.duration:g} s, {echo.pulses[0].area:.4f} rad")
        1e-05 s, 3.1416 rad
    """
    groups: dict[str, list[Row]] = {}
    for row in read_table(path, _WITH_QUBIT, headless=_request_titles, admit=partial(_count, Counter())):
        with row.place.blamed():
            groups.setdefault(row.name("sequence"), []).append(row)
    of_pair = any(_qubit(row) for rows in groups.values() for row in rows)
    sequences = [(_pair if of_pair else _sequence)(name, rows) for name, rows in groups.items()]
    for earlier, later in pairwise(sequences):
        with groups[later.name][0].place.blamed():
            _require_distinct(earlier, later)
    return sequences


def read_requests(path: str | Path) -> list[Request]:
    """The sequences of a table that `write_requests` wrote, each with its suggested shots."""
    shots = {}
    for row in read_table(path, _REQUESTS):
        with row.place.blamed():
            shots[row.name("sequence")] = row.whole("shots")
    return [Request(sequence, shots[sequence.name]) for sequence in read_sequences(path)]


def write_sequences(path: str | Path, sequences: Iterable[PulseSequence]) -> None:
    """Write the table that `read_sequences` reads, with times in ns and angles in units of π.

    Numbers keep 14 significant digits.

    Args:
        path: The CSV file. One that exists is replaced.
        sequences: Each with its own name.

    Examples:
        >>> echo = PulseSequence("echo", 1e-6, pulses=(Pulse(490e-9, math.pi, 20e-9),))
        >>> write_sequences("sequences.csv", [echo])
        >>> print(Path("sequences.csv").read_text(encoding="utf-8-sig"))
        sequence,cycle_ns,repetitions,phi_r_pi,start_ns,area_pi,width_ns,phase_pi
        echo,1000,1,0,490,1,20,0
    """
    sequences = read_sequences(sequences) if is_table(sequences) else list(sequences)
    names = Counter(unicodedata.normalize("NFC", sequence.name).strip() for sequence in sequences)
    for name, count in names.items():
        if count > 1:
            raise InputError(f"Each sequence must have its own name, but {count} are named {quoted(name)}.")
    layout, sequences = _in_one_layout(sequences)
    write_atomically(
        path, csv_text([layout.titles, *(row for sequence in sequences for row in _rows(sequence))])
    )


def write_requests(path: str | Path, requests: Iterable[Request]) -> None:
    """Write sequences to measure next, with the shots suggested for each setting in a further column."""
    requests = list(requests)
    rows = [[*row, request.shots] for request in requests for row in _rows(request.sequence)]
    titles = _REQUESTS.titles
    if any(isinstance(request.sequence, PairSequence) for request in requests):
        # A pair has too many settings to measure them all. They stand once, on a sequence's first row.
        settings = " ".join(map("/".join, required_settings("cross", requests[0].sequence)))
        rows = [[*row, None if k and row[0] == rows[k - 1][0] else settings] for k, row in enumerate(rows)]
        titles = _PAIR_REQUESTS
    elif any(request.sequence.purpose.kind for request in requests):
        # The trains of `auto` need only a few settings, which the lab must know.
        wanted = {request.sequence.name: required_settings("psd", request.sequence) for request in requests}
        rows = [[*row, " ".join(map("/".join, wanted[str(row[0])]))] for row in rows]
        titles = [*titles, _SETTINGS]
    write_atomically(path, csv_text([titles, *rows]))


def _in_one_layout(sequences: list[PulseSequence]) -> tuple[Layout, list[PulseSequence]]:
    if any(isinstance(sequence, PairSequence) for sequence in sequences):
        return _WITH_QUBIT, list(map(as_pair, sequences))
    return _LAYOUT, sequences


def _rows(sequence: PulseSequence) -> Iterator[list[Cell]]:
    if isinstance(sequence, PairSequence):
        yield from ([*row, qubit] for qubit, own in enumerate(sequence.trains) for row in _rows(own))
        return
    train: list[Cell] = [sequence.name, sequence.cycle * 1e9, sequence.repetitions, sequence.phi_r / math.pi]
    for pulse in sequence.pulses:
        yield [*train, pulse.start * 1e9, pulse.area / math.pi, pulse.width * 1e9, pulse.phase / math.pi]
    if not sequence.pulses:
        yield [*train, None, None, None, None]


def _count(pulses: Counter[str], row: Row) -> None:
    name = row.text("sequence")
    pulses[name] += 1
    with row.place.blamed():
        caps.require_at_most("The number of pulses in a cycle", pulses[name], caps.PULSES_PER_CYCLE)
        caps.require_at_most("The number of sequences", len(pulses), caps.SEQUENCES)


def _request_titles(line: str) -> Sequence[str] | None:
    """Rows of next_sequences.csv are known by their names, so they can be appended under any header."""
    cells = line.split(",")
    titles = [*_REQUESTS.titles, _SETTINGS]
    titles = _PAIR_REQUESTS if len(cells) == len(_PAIR_REQUESTS) else titles
    known = purpose_of(cells[0]).round and len(_LAYOUT.columns) <= len(cells) <= len(titles)
    return titles[: len(cells)] if known else None


def _qubit(row: Row) -> int:
    with row.place.blamed():
        qubit = row.whole("qubit") if row.text("qubit") else 0
        require_one_of("qubit", qubit, (0, 1))
    return qubit


def _pair(name: str, rows: list[Row]) -> PairSequence:
    """A qubit without rows evolves freely."""
    own = [[row for row in rows if _qubit(row) == qubit] for qubit in range(2)]
    given = {qubit: _sequence(name, each) for qubit, each in enumerate(own) if each}
    idle = replace(next(iter(given.values())), pulses=(), phi_r=0.0)
    with (own[1] or rows)[0].place.blamed():
        return PairSequence.of(given.get(0, idle), given.get(1, idle))


def _sequence(name: str, rows: list[Row]) -> PulseSequence:
    first = rows[0]
    with first.place.blamed():
        if name.casefold() == REFERENCE:
            raise InputError(f"The name {REFERENCE!r} means no train at all, so no sequence may have it.")
        phi_r = first.optional("phi_r") or 0.0
        train = PulseSequence(name, first.number("cycle"), first.whole("repetitions"), phi_r=phi_r)
    pulses = []
    for row in rows:
        with row.place.blamed():
            _require_same_train(row, train, first)
            if len(rows) > 1 or any(map(row.text, _PULSE_COLUMNS)):
                start, area, width = map(row.number, _PULSE_COLUMNS)
                pulses.append(Pulse(start, area, width, row.optional("phase") or 0.0))
                pulses[-1].require_inside(train.cycle)
    half = len(pulses) // 2
    if len(set(pulses)) > 1 and pulses[:half] == pulses[half:]:
        rows[half].place.warn(
            f"The pulses of {quoted(name)} are listed a second time from here, which doubles their areas. "
            "Was a file appended twice?"
        )
    return replace(train, pulses=tuple(pulses))


def _require_same_train(row: Row, train: PulseSequence, first: Row) -> None:
    for column in ("cycle", "repetitions", "phi_r"):
        value = row.optional(column)
        if value is not None and not math.isclose(value, getattr(train, column), rel_tol=1e-9):
            raise InputError(
                f"All rows of {quoted(train.name)} must agree on {column}, but this one has "
                f"{row.text(column)} and line {first.place.line} has {first.text(column) or 0}."
            )


def _require_distinct(earlier: PulseSequence, later: PulseSequence) -> None:
    """Refuse what looks like one sequence, cut in two by a slip in its name."""
    alike = plain(earlier.name).strip(". ") == plain(later.name).strip(". ")
    if alike and earlier.pulses and later.pulses and earlier.pulses[0].start < later.pulses[0].start:
        raise InputError(
            f"{quoted(earlier.name)} and {quoted(later.name)} may be one sequence or two. "
            "Spell them the same, or give them names that differ by more."
        )


def paper_sequences(*, refine: bool = False) -> list[PulseSequence]:
    """The sequences of arXiv:2604.07682.

    Args:
        refine: Whether to add the sequence `refine`, whose cycle is twice as long.

    Returns:
        `s1` to `s8`, each 10 cycles of 960 ns, and then `refine` on request.

    Examples:
        >>> [sequence.name for sequence in paper_sequences()]
        ['s1', 's2', 's3', 's4', 's5', 's6', 's7', 's8']
        >>> round(paper_sequences(refine=True)[-1].cycle * 1e9)
        1920
    """
    table = read_sequences(Path(__file__).with_name("paper_sequences.csv"))
    return [sequence for sequence in table if refine or sequence.name != "refine"]
