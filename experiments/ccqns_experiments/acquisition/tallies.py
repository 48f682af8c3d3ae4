"""From a job's result to rows of counts, and what is wrong with a result that is not whole."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccqns_experiments.acquisition.journal import Readings
from ccqns_lab.core.measurements import Count
from ccqns_lab.core.pairs import PairCount

SETTINGS_BY_QUBIT = "settings_by_qubit"
"""In a shared circuit's metadata: for each qubit its bit, its sequence's name and its setting."""


class IncompleteResult(RuntimeError):
    """A job returned fewer circuits or shots than it was given."""


class Tally(NamedTuple):
    """One circuit's shots, the ones of each of its bits, and the shots in which the first two are both 1."""

    shots: int
    ones: list[int]
    both: int
    metadata: Mapping[str, Any]


def as_count(metadata: Mapping[str, Any], counts: Mapping[str, int]) -> Count:
    """The row for one circuit, from its metadata and its counts."""
    labels = metadata["sequence"], metadata["prepare"], metadata["measure"]
    return rows_of([(0, 0, *labels)], [_tally(counts, 2, metadata)], [metadata.get("time_s")])[0]


def as_counts(row: Count) -> dict[str, int]:
    """The reverse. As in Qiskit, qubit 0's bit is the last."""
    if isinstance(row, PairCount):
        return dict(zip(("00", "10", "01", "11"), row.outcomes, strict=True))
    return {"0": row.shots - row.ones, "1": row.ones}


def tallies_of_run(result: Any, bits: int) -> list[Tally]:
    """Of `backend.run`. A circuit that failed has no shots."""
    found = []
    for index, entry in enumerate(result.results):
        header = getattr(entry, "header", None) or {}
        metadata = (header if isinstance(header, dict) else header.to_dict()).get("metadata") or {}
        counts = result.get_counts(index) if entry.success and getattr(entry.data, "counts", None) else {}
        found.append(_tally(counts, bits, metadata))
    return found


def tallies_of_sampler(result: Any) -> list[Tally]:
    """From the packed bits, as `get_counts` goes through the shots one by one."""
    found = []
    for pub in result:
        register = next(iter(pub.data.values()))
        ones = [
            int(np.count_nonzero(register.array[..., -1 - bit // 8] & 1 << bit % 8))
            for bit in range(register.num_bits)
        ]
        both = int(np.count_nonzero(register.array[..., -1] & 3 == 3))
        metadata = pub.metadata.get("circuit_metadata") or {}
        found.append(Tally(register.size * register.num_shots, ones, both, metadata))
    return found


def labelled_readings(tallies: Sequence[Tally], qubit: int) -> Readings:
    """For a result with circuits missing, whose places say nothing. Those without labels are left out."""
    readings: Readings = []
    for place, (*_, metadata) in enumerate(tallies):
        if SETTINGS_BY_QUBIT in metadata:
            if own := metadata[SETTINGS_BY_QUBIT].get(str(qubit)):
                bit, name, prepare, measure = own
                readings.append((place, bit, name, prepare, measure))
        elif {"sequence", "prepare", "measure"} <= metadata.keys():
            readings.append((place, 0, metadata["sequence"], metadata["prepare"], metadata["measure"]))
    return readings


def shortfall(tallies: Sequence[Tally], shots: Sequence[int]) -> str | None:
    """What a result lacks, if its circuits were to get so many shots."""
    if len(tallies) != len(shots):
        return f"must return {len(shots):,} circuits, but returned {len(tallies):,}"
    for place, (tally, wanted) in enumerate(zip(tallies, shots, strict=True)):
        if tally.shots < wanted:
            return f"must return {wanted:,} shots of its circuit {place + 1}, but returned {tally.shots:,}"
    return None


def rows_of(readings: Readings, tallies: Sequence[Tally], times: Sequence[float | None]) -> list[Count]:
    """One row a setting, however many of the job's circuits measured it. `times` are the circuits'."""
    sums: dict[tuple[str, str, str], np.ndarray] = {}
    stamps = {}
    for place, bit, name, prepare, measure in readings:
        shots, ones, both, _ = tallies[place]
        if shots:
            counts = np.array([shots, *ones[:2], both] if len(measure) == 2 else [shots, ones[bit]])
            sums[name, prepare, measure] = sums.get((name, prepare, measure), 0) + counts
            stamps[name, prepare, measure] = times[place]
    return [
        (PairCount if len(key[2]) == 2 else Count)(*key, *counts.tolist(), time_s=stamps[key])
        for key, counts in sums.items()
    ]


def _tally(counts: Mapping[str, int], bits: int, metadata: Mapping[str, Any]) -> Tally:
    ones = [sum(count for word, count in counts.items() if int(word, 2) >> bit & 1) for bit in range(bits)]
    both = sum(count for word, count in counts.items() if int(word, 2) & 3 == 3)
    return Tally(sum(counts.values()), ones, both, metadata)
