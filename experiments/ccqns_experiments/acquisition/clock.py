"""When a job's circuits were measured."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from ccqns_experiments.acquisition.cost import ShotTiming
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.packing import Slot
from ccqns_lab.control.sequence import PulseSequence

if TYPE_CHECKING:
    from ccqns_experiments.acquisition.meter import Meter

# Rounded, a time is the same in memory as in counts.csv.
_DIGITS, _UNIX_DIGITS = 6, 3


def unix_times(middle: float, circuits: int) -> list[float]:
    """A real backend interleaves a job's circuits, or promises no order, so all get the job's middle."""
    return [round(middle, _UNIX_DIGITS)] * circuits


def simulated_times(slots: Sequence[Slot], meter: Meter, journals: Sequence[Journal]) -> list[float]:
    """On the qubit's own clock, which the rows so far have advanced. So a resumed run gets the same.

    Each circuit gets the middle of its batch, or with gates that of the job.
    """
    # A device that drifts keeps time by its shots alone.
    period, timing = getattr(meter.backend, "shot_period", None), meter.timing

    def of_shot(sequence: PulseSequence | None) -> float:
        return period or timing.of_shot(sequence)

    now = max(
        period * sum(row.shots for row in journal.rows) if period else seconds_of_rows(journal, timing)
        for journal in journals
    )
    times: list[float] = []
    for _, group in groupby(slots, lambda slot: bool(meter.gates) or [b for b, _ in slot.parts.values()]):
        lengths = [slot.shots * of_shot(slot.longest) for slot in group]
        times += [round(now + sum(lengths) / 2, _DIGITS)] * len(lengths)
        now += sum(lengths)
    return times


def seconds_of_rows(journal: Journal, timing: ShotTiming) -> float:
    sequences = {sequence.name: sequence for sequence in journal.sequences}
    return sum(row.shots * timing.of_shot(sequences.get(row.sequence)) for row in journal.rows)
