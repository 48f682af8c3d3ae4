"""The data that public functions take: our own objects, or any table that holds them."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from ccqns_lab.control.pairs import of_one_qubit
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Expectation, Measurements
from ccqns_lab.core.timed import Record
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.decay import read_decay
from ccqns_lab.io.frames import is_table
from ccqns_lab.io.record import read_record
from ccqns_lab.io.sequences import read_sequences
from ccqns_lab.io.text import Place

Row = TypeVar("Row")


def as_sequences(given: Any, *, pairs: bool = False) -> list[PulseSequence]:
    if is_table(given):
        sequences = read_sequences(given)
    else:
        sequences = _all_of(PulseSequence, given, "The sequences")
        for doubt in unit_doubts(sequences=sequences):
            Place("The sequences").warn(doubt)
    return sequences if pairs else of_one_qubit(sequences)


def as_measurements(given: Any, sequences: Iterable[PulseSequence]) -> Measurements:
    if is_table(given):
        return read_measurements(given, sequences=[sequence.name for sequence in sequences])
    kinds: Any = (Count, Expectation)
    return (
        given if isinstance(given, Measurements) else Measurements(_all_of(kinds, given, "The measurements"))
    )


def as_decay_points(given: Any) -> list[DecayPoint]:
    if is_table(given) or not isinstance(given, Iterable):
        return read_decay(given)
    points = _all_of(DecayPoint, given, "The decays")
    for doubt in unit_doubts(points=points):
        Place("The decays").warn(doubt)
    return points


def as_records(given: Any) -> list[Record]:
    """One record or table, or a list of them."""
    several = [given] if is_table(given) or isinstance(given, Record) else given
    return [each if isinstance(each, Record) else read_record(each) for each in several]


def unit_doubts(sequences: Iterable[PulseSequence] = (), points: Iterable[DecayPoint] = ()) -> Iterator[str]:
    """A warning if some time is so long or so short that it is unlikely to be in seconds."""
    times = [time for point in points for time in (point.total, point.pulse_width)]
    times += [
        time
        for sequence in sequences
        for time in (sequence.cycle, *(pulse.width for pulse in sequence.pulses))
    ]
    if odd := [time for time in times if caps.is_unlikely_time(time)]:
        yield (
            f"Times must be in seconds, but one is {odd[0]:g} s, which suggests another unit. "
            "Every rate and frequency would be off by that factor."
        )


def _all_of(kind: type[Row], given: Any, what: str) -> list[Row]:
    rows = list(given) if isinstance(given, Iterable) else [given]
    if strays := [row for row in rows if not isinstance(row, kind)]:
        wanted = " or ".join(each.__name__ for each in (kind if isinstance(kind, tuple) else [kind]))
        raise InputError(
            f"{what} must be a table or a list of {wanted}, but hold a {type(strays[0]).__name__}."
        )
    return rows
