"""Batches as circuits, and their counts from a backend."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2

from ccqns_experiments.acquisition.capabilities import (
    as_played,
    drive_limits,
    require_two_qubits,
    shots_limit,
    tighter_limits,
)
from ccqns_experiments.acquisition.gate_circuits import NativeGates, shared_circuit
from ccqns_experiments.acquisition.journal import Journal, Readings, SubmittedJob
from ccqns_experiments.acquisition.packing import (
    Slot,
    common_shots,
    jobs_of_equal_shots,
    large_jobs,
    shared_slots,
)
from ccqns_experiments.acquisition.samplers import earlier_result, sampler_for
from ccqns_experiments.acquisition.schedule import Batch, in_round_numbers, jobs_of, whole_round
from ccqns_experiments.storage.interrupts import uninterrupted
from ccqns_lab.control.pairs import PairSequence, single_trains
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Setting
from ccqns_lab.core.options import DriveLimits, Target
from ccqns_lab.core.pairs import PairCount, of_qubit
from ccqns_lab.core.timed import PairShotRecord, ShotRecord
from ccqns_lab.io.circuits import PULSE_TRAIN, sequence_to_json, tomography_circuit

Tally = tuple[int, list[int], int]
"""A circuit's shots, the ones of each of its bits, and the shots in which the first two are both 1."""

_PHASES = {
    Setting(*each): k * np.pi / 2
    for k, each in enumerate((("x+", "x"), ("x+", "y"), ("x-", "x"), ("x-", "y")))
}
# In every second round qubit 1 starts from the opposite state, so that readout crosstalk averages out.
_PAIR_PHASES = {
    Setting(first.prepare + second.prepare, first.measure + second.measure): (_PHASES[first], _PHASES[second])
    for shift in (0, 2)
    for first, second in zip(_PHASES, [*_PHASES][shift:] + [*_PHASES][:shift], strict=True)
}


def batch_circuits(batch: Batch) -> list[QuantumCircuit]:
    circuits = [tomography_circuit(batch.sequence, setting) for setting in batch.settings]
    labels = train_label(batch.sequence)
    for circuit in circuits:
        # A simulator must keep its own error below the shot noise of all passes together.
        circuit.metadata |= {"total_shots": batch.total_shots, **labels}
    return circuits


def train_label(sequence: PulseSequence | None) -> dict[str, str]:
    """The metadata that tell a circuit's train from another of the same name."""
    if sequence is None:
        return {}
    return {"train": blake2b(sequence_to_json(sequence).encode(), digest_size=8).hexdigest()}


def as_count(metadata: Mapping[str, Any], counts: Mapping[str, int]) -> Count:
    """The row for one circuit, from its metadata and its counts."""
    labels = metadata["sequence"], metadata["prepare"], metadata["measure"]
    return _rows([(0, 0, *labels)], [_tally(counts, 2)])[0]


def as_counts(row: Count) -> dict[str, int]:
    """The reverse. As in Qiskit, qubit 0's bit is the last."""
    if isinstance(row, PairCount):
        return dict(zip(("00", "10", "01", "11"), row.outcomes, strict=True))
    return {"0": row.shots - row.ones, "1": row.ones}


@dataclass
class Meter:
    """Measures batches on one qubit, through `backend.run` or through a sampler.

    A job has no more circuits than `max_circuits`, no more shots than the run option `shots`, and stays
    within the backend's own limits on both. A backend without the `pulse_train` instruction gets gates.
    With a `partner` it measures pair sequences, whose qubit 1 that is.
    """

    backend: BackendV2
    seed: int | None
    qubit: int = 0
    sampler: BaseSamplerV2 | None = None
    run_options: Mapping[str, Any] = field(default_factory=dict)
    transpile_options: Mapping[str, Any] = field(default_factory=lambda: {"optimization_level": 0})
    max_circuits: int | None = None
    partner: int | None = None
    gates: NativeGates | None = field(init=False)
    partner_gates: NativeGates | None = field(init=False)
    _made: dict[tuple[str, int], dict[Setting, QuantumCircuit]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.partner is not None:
            require_two_qubits(self.backend)
        if max(self.qubits) >= self.backend.num_qubits:
            raise InputError(
                f"The qubit must be from 0 to {self.backend.num_qubits - 1}, but is {max(self.qubits)}."
            )
        native = [] if PULSE_TRAIN in self.backend.target else self.qubits
        self.gates, self.partner_gates, *_ = *(NativeGates(self.backend, each) for each in native), None, None

    @property
    def qubits(self) -> list[int]:
        return [self.qubit] if self.partner is None else [self.qubit, self.partner]

    @property
    def limits(self) -> DriveLimits | None:
        of_gates = (each.timing.limits if each else None for each in (self.gates, self.partner_gates))
        return tighter_limits(tighter_limits(*of_gates), drive_limits(self.backend))

    def gate_parts(
        self, sequence: PulseSequence | None, setting: Setting
    ) -> list[tuple[NativeGates, PulseSequence | None, Setting]]:
        """What each of its qubits plays in one circuit of gates."""
        trains = single_trains([sequence]) if sequence else [None, None]
        own = filter(None, (self.gates, self.partner_gates))
        return [(gates, trains[qubit], of_qubit(setting, qubit)) for qubit, gates in enumerate(own)]

    def playable(self, requests: Sequence[Request]) -> list[Request]:
        """The requests as the backend will play them. Raises InputError if it cannot."""
        if self.gates is None:
            return [
                replace(request, sequence=as_played(self.backend, request.sequence)) for request in requests
            ]
        return [
            replace(number, sequence=self._as_gates(number.sequence)) for number in in_round_numbers(requests)
        ]

    def _as_gates(self, sequence: PulseSequence) -> PulseSequence:
        own = zip(filter(None, (self.gates, self.partner_gates)), single_trains([sequence]), strict=True)
        trains = [gates.timing.as_played(train) for gates, train in own]
        return PairSequence.of(*trains) if trains[1:] else trains[0]

    def visits(self, requests: Sequence[Request], target: Target, passes: int) -> list[list[Batch]]:
        """A round's batches, in the groups that are measured at once. Gate-level backends get one."""
        return [whole_round(requests, target)] if self.gates else jobs_of(requests, target, passes)

    def measure(self, batches: Sequence[Batch], journal: Journal) -> None:
        """Add rows for each setting of the batches."""
        measure_together([Order(self, batches, journal)])

    @property
    def keeps_time(self) -> bool:
        """Whether the backend gives single shots with their times."""
        return self.sampler is None and getattr(self.backend, "keeps_time", False)

    @property
    def rep_delay(self) -> float:
        """From one shot's end to the next one's start, in seconds, or 0 if the backend does not say."""
        return getattr(self.backend, "default_rep_delay", None) or 0.0

    def measure_timed(self, wait: float, shots: int, period: float, journal: Journal) -> None:
        """Add a block of Ramsey shots, which go round four phases."""
        ramsey = as_played(self.backend, PulseSequence("record", wait))
        cycle: Mapping[Setting, Any] = _PHASES if self.partner is None else _PAIR_PHASES
        circuits = self._placed(Batch(ramsey, tuple(cycle), shots, shots))
        start = journal.blocks[-1].times[-1] + period if journal.blocks else 0.0
        times, bits = self.backend.run_timed(
            circuits, shots // len(circuits), period=period, start=float(start)
        )
        phases, waits = np.resize(list(cycle.values()), np.shape(bits)), np.array([ramsey.duration])
        if self.partner is None:
            journal.add_block(ShotRecord(times, waits, phases, bits))
        else:
            journal.add_block(
                PairShotRecord(times, waits, phases[:, 0], bits[:, 0], phases[:, 1], bits[:, 1])
            )

    def _circuits(self, batch: Batch) -> list[QuantumCircuit]:
        made = self._made.setdefault((batch.name, batch.total_shots), {})
        if new := tuple(setting for setting in batch.settings if setting not in made):
            made.update(zip(new, self._placed(replace(batch, settings=new)), strict=True))
        return [made[setting] for setting in batch.settings]

    def _placed(self, batch: Batch) -> list[QuantumCircuit]:
        circuits = batch_circuits(batch)
        used = {name for circuit in circuits for name in circuit.count_ops()} - {"barrier"}
        if self.qubits in ([0], [0, 1]) and used <= set(self.backend.operation_names):
            return circuits
        return transpile(circuits, self.backend, initial_layout=self.qubits, **self.transpile_options)


class Order(NamedTuple):
    """What one qubit is to measure, and where its rows go."""

    meter: Meter
    batches: Sequence[Batch]
    journal: Journal


def measure_together(orders: Sequence[Order]) -> None:
    """Measure different qubits of one backend in shared circuits. The first meter's options hold for all.

    With a seed, a simulator's rows depend only on it and on the rows before.
    """
    lead = orders[0].meter
    circuits = min(filter(None, (lead.backend.max_circuits, lead.max_circuits, math.inf)))
    shots = min(filter(None, (shots_limit(lead.backend), lead.run_options.get("shots"), math.inf)))
    if lead.gates is None:
        for job in jobs_of_equal_shots(shared_slots([order.batches for order in orders]), circuits, shots):
            _run_trains(job, orders)
        return
    # Trains of like length share a circuit, so that little time goes to waiting.
    slots = shared_slots([_by_length(order.batches) if orders[1:] else order.batches for order in orders])
    # IBM's sampler takes one number of shots for a job, so a circuit that needs more is copied.
    copied = lead.gates.has_rz and not isinstance(_sampler(orders), BackendSamplerV2)
    unit = common_shots(slots, shots) if copied else 1

    def parts_of(slot: Slot) -> list[tuple[NativeGates, PulseSequence | None, Setting]]:
        own = slot.parts.items()
        return [
            part
            for k, (batch, setting) in own
            for part in orders[k].meter.gate_parts(batch.sequence, setting)
        ]

    def size(slot: Slot) -> int:
        largest = max(own.size(train) for own, train, _ in parts_of(slot))
        return largest * (slot.shots // unit if copied else 1)

    for job in large_jobs(slots, unit, circuits, math.inf if copied else shots, size):
        pubs = []
        for slot in job:
            metadata = _shared_metadata(slot, orders)
            circuit = shared_circuit(
                parts_of(slot), metadata, copied=copied, together=lead.partner is not None
            )
            pubs.append(
                (circuit, np.zeros((slot.shots // unit, 1)), unit) if copied else (circuit, None, slot.shots)
            )
        _run_gates(pubs, job, orders)


def fetch_queued(orders: Sequence[Order]) -> None:
    """Store the counts of jobs that an earlier process submitted, and did not see to their end."""
    results: dict[str, Any] = {}
    for meter, _, journal in orders:
        if (job := journal.last_job) and job.rows_before == len(journal.rows):
            if job.job_id not in results:
                results[job.job_id] = earlier_result(meter.backend, job.job_id)
            if results[job.job_id] is not None:
                journal.add_rows(_rows(job.readings, _tallies(results[job.job_id])))


def _run_gates(pubs: list[Any], job: list[Slot], orders: Sequence[Order]) -> None:
    shares, sampler = list(_shares(job, orders)), _sampler(orders)
    with uninterrupted():
        submitted = sampler.run(pubs)
        for journal, readings in shares:
            journal.add_job(SubmittedJob(submitted.job_id(), len(journal.rows), readings))
    _store(shares, _tallies(submitted.result()))


def _run_trains(job: list[Slot], orders: Sequence[Order]) -> None:
    lead, circuits = orders[0].meter, [_train_circuit(slot, orders) for slot in job]
    try:
        if lead.sampler is not None:
            tallies = _tallies(lead.sampler.run(circuits, shots=job[0].shots).result())
        else:
            result = lead.backend.run(circuits, **_run_options(job[0].shots, orders)).result()
            tallies = [
                _tally(result.get_counts(index), len(slot.parts) + 1) for index, slot in enumerate(job)
            ]
    except BaseException:
        # A station keeps the shots that a broken job had already taken.
        if taken := getattr(lead.backend, "unfinished", None):
            orders[0].journal.add_rows(list(taken))
            taken.clear()
        raise
    _store(list(_shares(job, orders)), tallies)


def _train_circuit(slot: Slot, orders: Sequence[Order]) -> QuantumCircuit:
    parts = [
        (orders[place].meter.qubit, orders[place].meter._circuits(batch)[batch.settings.index(setting)])
        for place, (batch, setting) in slot.parts.items()
    ]
    if len(parts) == 1:
        return parts[0][1]
    shared = QuantumCircuit(
        max(qubit for qubit, _ in parts) + 1, len(parts), metadata=_shared_metadata(slot, orders)
    )
    for bit, (qubit, circuit) in enumerate(parts):
        for item in circuit.data:
            shared.append(item.operation, [qubit], [bit] * len(item.clbits))
    return shared


def _shared_metadata(slot: Slot, orders: Sequence[Order]) -> dict[str, Any]:
    batches = {str(orders[place].meter.qubit): batch for place, (batch, _) in slot.parts.items()}
    return {
        "sequence": " with ".join(dict.fromkeys(batch.name for batch in batches.values())),
        "total_shots_by_qubit": {qubit: batch.total_shots for qubit, batch in batches.items()},
    }


def _by_length(batches: Sequence[Batch]) -> list[Batch]:
    return sorted(batches, key=lambda batch: -batch.sequence.duration if batch.sequence else 0.0)


def _seed_and_clock(orders: Sequence[Order]) -> tuple[int | None, int]:
    """A simulated qubit that drifts keeps time by its shots, which a resumed run must tell it."""
    seed, rows = orders[0].meter.seed, [order.journal.rows for order in orders]
    if seed is not None:
        seed = int(np.random.SeedSequence([seed, *map(len, rows)]).generate_state(1)[0])
    return seed, max(sum(row.shots for row in own) for own in rows)


def _sampler(orders: Sequence[Order]) -> BaseSamplerV2:
    return orders[0].meter.sampler or sampler_for(orders[0].meter.backend, *_seed_and_clock(orders))


def _run_options(shots: int, orders: Sequence[Order]) -> dict[str, Any]:
    lead, own = orders[0].meter, zip(("seed_simulator", "shots_before"), _seed_and_clock(orders), strict=True)
    known = {name: value for name, value in own if value is not None and hasattr(lead.backend.options, name)}
    return {**lead.run_options, "shots": shots, **known}


def _shares(job: list[Slot], orders: Sequence[Order]) -> Iterator[tuple[Journal, Readings]]:
    for place, order in enumerate(orders):
        readings = [
            (pub, list(slot.parts).index(place), slot.parts[place][0].name, *slot.parts[place][1])
            for pub, slot in enumerate(job)
            if place in slot.parts
        ]
        if readings:
            yield order.journal, readings


def _store(shares: list[tuple[Journal, Readings]], tallies: list[Tally]) -> None:
    with uninterrupted():
        for journal, readings in shares:
            journal.add_rows(_rows(readings, tallies))


def _tally(counts: Mapping[str, int], bits: int) -> Tally:
    ones = [sum(count for word, count in counts.items() if int(word, 2) >> bit & 1) for bit in range(bits)]
    return sum(counts.values()), ones, sum(count for word, count in counts.items() if int(word, 2) & 3 == 3)


def _tallies(result: Any) -> list[Tally]:
    """From the packed bits, as `get_counts` goes through the shots one by one."""
    registers = [next(iter(pub.data.values())) for pub in result]
    return [
        (
            register.size * register.num_shots,
            [
                int(np.count_nonzero(register.array[..., -1 - bit // 8] & 1 << bit % 8))
                for bit in range(register.num_bits)
            ],
            int(np.count_nonzero(register.array[..., -1] & 3 == 3)),
        )
        for register in registers
    ]


def _rows(readings: Readings, tallies: list[Tally]) -> list[Count]:
    """One row a setting, however many of the job's circuits measured it."""
    sums: dict[tuple[str, str, str], np.ndarray] = {}
    for pub, bit, name, prepare, measure in readings:
        shots, ones, both = tallies[pub]
        counts = np.array([shots, *ones[:2], both] if len(measure) == 2 else [shots, ones[bit]])
        sums[name, prepare, measure] = sums.get((name, prepare, measure), 0) + counts
    return [
        (PairCount if len(key[2]) == 2 else Count)(*key, *counts.tolist()) for key, counts in sums.items()
    ]
