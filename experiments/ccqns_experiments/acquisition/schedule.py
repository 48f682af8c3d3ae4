"""The order in which settings are measured."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from hashlib import blake2b

from ccqns_lab.control.requests import Request, reference_shots, required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Setting
from ccqns_lab.core.options import Target

PASSES = 4
AUTO_PASSES, _SHARED_JOB = 2, 48
_ODD_END = 0.05


@dataclass(frozen=True)
class Batch:
    """One visit to a sequence, or to the `reference` settings if that is None.

    Each setting gets `shots` now, and `total_shots` over all visits.
    """

    sequence: PulseSequence | None
    settings: tuple[Setting, ...]
    shots: int
    total_shots: int

    @property
    def name(self) -> str:
        return self.sequence.name if self.sequence else REFERENCE


def interleave(requests: Sequence[Request], target: Target, passes: int) -> list[Batch]:
    """Split the shots over passes that each visit every sequence and the `reference` settings.

    Every second pass retraces the one before. A steady drift then weighs the same on every setting,
    and cannot pose as a feature of the spectrum. The order depends on the names alone.
    """
    return [batch for batches in _passes(requests, target, passes) for batch in batches]


def _passes(requests: Sequence[Request], target: Target, passes: int) -> Iterator[list[Batch]]:
    require_measurable(requests, passes)
    totals = [(request.sequence, request.shots) for request in requests]
    whole = [
        Batch(sequence, required_settings(target, sequence), shots, shots)
        for sequence, shots in [(None, reference_shots(requests)), *totals]
    ]
    for index in range(passes):
        step, batches = -1 if index % 2 else 1, []
        for batch in _shuffled(whole, index // 2)[::step]:
            if shots := batch.shots // passes + (index < batch.shots % passes):
                batches.append(Batch(batch.sequence, batch.settings[::step], shots, batch.shots))
        yield batches


def jobs_of(requests: Sequence[Request], target: Target, passes: int) -> list[list[Batch]]:
    """A round's batches, grouped by job. The many trains of `auto` share jobs where their shots agree."""
    if not all(request.sequence.purpose.kind for request in requests):
        return [[batch] for batch in interleave(requests, target, passes)]
    jobs: list[list[Batch]] = []
    for number, batches in enumerate(_passes(requests, target, passes)):
        alike, forwards = defaultdict(list), batches[:: -1 if number % 2 else 1]
        for batch in forwards:
            alike[batch.shots].append(batch)
        own = [
            group[k : k + _SHARED_JOB] for group in alike.values() for k in range(0, len(group), _SHARED_JOB)
        ]
        # The jobs of a large group lie among the others, so that a drift meets every kind of train.
        places = {batch.name: place for place, batch in enumerate(forwards)}
        own.sort(key=lambda job: places[job[len(job) // 2].name])
        jobs += [job[::-1] for job in own[::-1]] if number % 2 else own
    return jobs


def in_round_numbers(requests: Sequence[Request]) -> list[Request]:
    """With shots cut to multiples of one large number, as all circuits of an IBM job get the same."""
    unit = _unit_of(min(request.shots for request in requests))
    return [replace(request, shots=request.shots // unit * unit) for request in requests]


def whole_round(requests: Sequence[Request], target: Target) -> list[Batch]:
    """One visit to each sequence, for a backend that queues. Requests must be `in_round_numbers`."""
    reference = reference_shots(requests)
    unit = _unit_of(min(reference, *(request.shots for request in requests)))
    shots = reference // unit * unit
    batches = interleave(requests, target, 1)
    return [batch if batch.sequence else replace(batch, shots=shots, total_shots=shots) for batch in batches]


def scaled_batches(owed: Sequence[Sequence[Batch]], share: float) -> list[list[Batch]]:
    """Each qubit's batches with at most this share of their shots, in round numbers."""
    wanted = [int(batch.shots * share) for own in owed for batch in own]
    unit = _unit_of(min(filter(None, wanted), default=1))
    return [
        [
            replace(batch, shots=shots, total_shots=shots)
            for batch in own
            if (shots := int(batch.shots * share) // unit * unit)
        ]
        for own in owed
    ]


def without_odd_ends(batches: Sequence[Batch]) -> list[Batch]:
    """What a job that came back short leaves owed, in round numbers again.

    A few odd shots would force every circuit of an IBM job into as many tiny copies.
    """
    if all(batch.shots == batch.total_shots for batch in batches):
        return list(batches)
    worthwhile = [batch for batch in batches if batch.shots >= _ODD_END * batch.total_shots]
    unit = _unit_of(min((batch.shots for batch in worthwhile), default=1))
    return [replace(batch, shots=batch.shots // unit * unit) for batch in worthwhile]


def _unit_of(fewest: int) -> int:
    """The largest of 1, 5, 10, 50 … that goes four times into the fewest shots.

    Each divides the next, so the qubits of a shared circuit agree.
    """
    decade = 10 ** (len(str(max(fewest // 4, 1))) - 1)
    return 5 * decade if 20 * decade <= fewest else decade


def require_measurable(requests: Sequence[Request], passes: int) -> None:
    if passes < 1:
        raise InputError(f"passes must be at least 1, but is {passes}.")
    caps.require_at_most("passes", passes, caps.PASSES)
    if not requests:
        raise InputError("There must be at least one sequence to measure, but there is none.")
    seen = set()
    for request in requests:
        name = request.sequence.name
        if name == REFERENCE:
            raise InputError(
                f"The name {REFERENCE!r} must be left for the calibration, but a sequence has it."
            )
        if name in seen:
            raise InputError(f"Each sequence must have its own name, but {name!r} is used twice.")
        if request.shots < 1:
            raise InputError(f"shots must be at least 1, but is {request.shots}.")
        caps.require_at_most("shots", request.shots, caps.SHOTS)
        seen.add(name)


def _shuffled(batches: list[Batch], salt: int) -> list[Batch]:
    # A hash, unlike a random generator, gives the same order in every release.
    return sorted(batches, key=lambda batch: blake2b(f"{salt} {batch.name}".encode()).digest())
