"""Settings of several qubits as shared circuits, and those as jobs within a backend's limits."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ccqns_experiments.acquisition.schedule import PASSES, Batch
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import Setting

# IBM's limits on one job. The instructions are those of one qubit.
MOST_EXECUTIONS, MOST_INSTRUCTIONS = 10_000_000, 26_800_000
# IBM cancels a job after three hours, and keeps none of its shots. A job's even share of a round lasts at
# most the first of these, in seconds. Whole copies add at most the second, so it stays under an hour.
_SHARE_SECONDS, _COPY_SECONDS = 2700.0, 600.0


class Slot(NamedTuple):
    """One circuit. `parts` holds what each qubit plays in it, by the qubit's place in the run."""

    parts: dict[int, tuple[Batch, Setting]]
    shots: int

    @property
    def longest(self) -> PulseSequence | None:
        """The train that the other qubits wait for."""
        trains = (batch.sequence for batch, _ in self.parts.values() if batch.sequence)
        return max(trains, key=lambda train: train.duration, default=None)


ShotSeconds = Callable[[Slot], float]
"""How long one shot of a slot takes."""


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


def jobs_of_equal_shots(
    slots: Sequence[Slot], circuits: float, shots: float, of_shot: ShotSeconds, seconds: float
) -> Iterator[list[Slot]]:
    """Jobs in the slots' order, with at most so many circuits, shots and seconds, or else one shot each."""
    for wanted, group in groupby(slots, lambda slot: slot.shots):
        alike = list(group)
        size = int(min(circuits, len(alike)))
        for first in range(0, len(alike), size):
            job = alike[first : first + size]
            most = max(int(min(shots, wanted, seconds / (sum(map(of_shot, job)) or 1e-300))), 1)
            for done in range(0, wanted, most):
                yield [slot._replace(shots=min(most, wanted - done)) for slot in job]


def common_shots(slots: Sequence[Slot], most: float, of_shot: ShotSeconds) -> int:
    """The most shots, up to `most`, of which each slot has a whole multiple, and each setting several."""
    common = math.gcd(*(slot.shots for slot in slots))
    fewest = min(batch.shots for slot in slots for batch, _ in slot.parts.values())
    # A job that holds every circuit once must stay within the limits on executions and on time.
    once = min(MOST_EXECUTIONS // len(slots), _COPY_SECONDS / (sum(map(of_shot, slots)) or 1e-300))
    most = max(min(most, once, common, fewest // PASSES), 1)
    return next(shots for shots in range(int(most), 0, -1) if not common % shots)


def large_jobs(
    slots: Sequence[Slot],
    unit: int,
    circuits: float,
    shots: float,
    size: Callable[[Slot], int],
    of_shot: ShotSeconds,
) -> Iterator[list[Slot]]:
    """Few jobs, in which a slot has a multiple of `unit` shots, and at most `shots`.

    Each job gets an even share of every slot, so that drift between jobs weighs the same on all. `size`
    gives a slot's instructions in a job.
    """
    count = max(
        math.ceil(sum(slot.shots for slot in slots) / MOST_EXECUTIONS),
        math.ceil(sum(map(size, slots)) / MOST_INSTRUCTIONS) if unit > 1 else 1,
        math.ceil(max(slot.shots for slot in slots) / shots),
        math.ceil(sum(slot.shots * of_shot(slot) for slot in slots) / _SHARE_SECONDS),
        1,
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
        for slot in _shuffled(share, unit, circuits, index):
            executions, instructions = executions + slot.shots, instructions + size(slot)
            if job and (
                executions > MOST_EXECUTIONS or instructions > MOST_INSTRUCTIONS or len(job) >= circuits
            ):
                yield job
                job, executions, instructions = [], slot.shots, size(slot)
            job.append(slot)
        if job:
            yield job


def _shuffled(slots: Sequence[Slot], unit: int, circuits: float, salt: int) -> Iterator[Slot]:
    """Each slot's copies, spread over passes in a random order, of which every second retraces the last.

    If a service plays the circuits one after another, drift then cannot pose as a spectrum.
    """
    passes = int(np.clip(circuits / max(len(slots), 1), 1, PASSES))
    for index in range(passes):
        # The legacy generator gives the same order in every release of NumPy.
        order = np.random.RandomState([salt, index // 2]).permutation(len(slots)).tolist()
        for place in order[:: -1 if index % 2 else 1]:
            each, spare = divmod(slots[place].shots // unit, passes)
            # Two spare copies go to a pass and its mirror image.
            if copies := each + ((index + 2 * place) % passes < spare):
                yield slots[place]._replace(shots=copies * unit)
