"""Settings of several qubits as shared circuits, and those as jobs within a backend's limits."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from ccqns_experiments.acquisition.schedule import Batch
from ccqns_lab.core.measurements import Setting

# IBM's limits on one job. The instructions are those of one qubit.
MOST_EXECUTIONS, MOST_INSTRUCTIONS = 10_000_000, 26_800_000


class Slot(NamedTuple):
    """One circuit. `parts` holds what each qubit plays in it, by the qubit's place in the run."""

    parts: dict[int, tuple[Batch, Setting]]
    shots: int


def shared_slots(owed: Sequence[Sequence[Batch]]) -> list[Slot]:
    """Each qubit goes through its own batches in order. A circuit lasts until one of them needs the next."""
    queues = [deque((batch, setting) for batch in own for setting in batch.settings) for own in owed]
    taken, slots = [0] * len(queues), []
    while parts := {place: queue[0] for place, queue in enumerate(queues) if queue}:
        slots.append(Slot(parts, min(batch.shots - taken[place] for place, (batch, _) in parts.items())))
        for place, (batch, _) in parts.items():
            taken[place] = (taken[place] + slots[-1].shots) % batch.shots
            if not taken[place]:
                queues[place].popleft()
    return slots


def jobs_of_equal_shots(slots: Sequence[Slot], circuits: float, shots: float) -> Iterator[list[Slot]]:
    """Jobs in the slots' order, with at most so many circuits and shots."""
    for wanted, group in groupby(slots, lambda slot: slot.shots):
        alike = list(group)
        size, most = int(min(circuits, len(alike))), int(min(shots, wanted))
        for first in range(0, len(alike), size):
            for done in range(0, wanted, most):
                yield [slot._replace(shots=min(most, wanted - done)) for slot in alike[first : first + size]]


def common_shots(slots: Sequence[Slot], most: float) -> int:
    """The most shots, up to `most`, of which each slot has a whole multiple."""
    common = math.gcd(*(slot.shots for slot in slots))
    # A job that holds every circuit once must stay within the limit on executions.
    most = max(min(most, MOST_EXECUTIONS // len(slots), common), 1)
    return next(shots for shots in range(int(most), 0, -1) if not common % shots)


def large_jobs(
    slots: Sequence[Slot], unit: int, circuits: float, shots: float, size: Callable[[Slot], int]
) -> Iterator[list[Slot]]:
    """Few jobs, in which a slot has a multiple of `unit` shots, and at most `shots`.

    Each job gets an even share of every slot, so that drift between jobs weighs the same on all. Every
    second one retraces the one before. `size` gives a slot's instructions in a job.
    """
    count = max(
        math.ceil(sum(slot.shots for slot in slots) / MOST_EXECUTIONS),
        math.ceil(sum(map(size, slots)) / MOST_INSTRUCTIONS) if unit > 1 else 1,
        math.ceil(max(slot.shots for slot in slots) / shots),
    )
    shares: list[list[Slot]] = [[] for _ in range(count)]
    turn = 0
    for slot in slots:
        each, spare = divmod(slot.shots // unit, count)
        for index, share in enumerate(shares):
            if units := each + ((index - turn) % count < spare):
                share.append(slot._replace(shots=units * unit))
        turn += spare
    for index, share in enumerate(shares):
        job: list[Slot] = []
        executions = instructions = 0
        for slot in share[:: -1 if index % 2 else 1]:
            executions, instructions = executions + slot.shots, instructions + size(slot)
            if job and (
                executions > MOST_EXECUTIONS or instructions > MOST_INSTRUCTIONS or len(job) >= circuits
            ):
                yield job
                job, executions, instructions = [], slot.shots, size(slot)
            job.append(slot)
        if job:
            yield job
