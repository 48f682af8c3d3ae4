"""What several qubits are to measure, as jobs: their cost, their circuits, and their rows."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ccqns_experiments.acquisition.capabilities import is_simulated, job_seconds_limit, shots_limit
from ccqns_experiments.acquisition.clock import simulated_times, unix_times
from ccqns_experiments.acquisition.cost import Allowance, Cost, in_seconds
from ccqns_experiments.acquisition.gate_circuits import NativeGates, shared_circuit
from ccqns_experiments.acquisition.journal import Journal, Readings, SubmittedJob
from ccqns_experiments.acquisition.observer import Observer
from ccqns_experiments.acquisition.packing import (
    Slot,
    common_shots,
    jobs_of_equal_shots,
    large_jobs,
    shared_slots,
)
from ccqns_experiments.acquisition.samplers import sampler_for, takes_one_number_of_shots, with_options
from ccqns_experiments.acquisition.schedule import Batch, scaled_batches, without_odd_ends
from ccqns_experiments.acquisition.tallies import (
    SETTINGS_BY_QUBIT,
    IncompleteResult,
    Tally,
    labelled_readings,
    rows_of,
    shortfall,
    tallies_of_run,
    tallies_of_sampler,
)
from ccqns_experiments.acquisition.waiting import awaited, earlier_job, middle_of, usage_of
from ccqns_experiments.storage.interrupts import uninterrupted
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.core.measurements import Setting

if TYPE_CHECKING:
    from ccqns_experiments.acquisition.meter import Meter


class Order(NamedTuple):
    """What one qubit is to measure, and where its rows go."""

    meter: Meter
    batches: Sequence[Batch]
    journal: Journal
    observer: Observer = Observer()


class Job(NamedTuple):
    """With a `unit`, each slot is played as copies of its circuit that have so many shots."""

    slots: list[Slot]
    cost: Cost
    unit: int | None = None


def measure_together(orders: Sequence[Order], allowance: Allowance | None = None) -> None:
    """Measure different qubits of one backend in shared circuits. The first meter's options hold for all.

    With a seed, a simulator's rows depend only on it and on the rows before. If the allowance does not
    cover all, each setting gets the same share of its shots, and the allowance is then exhausted.
    """
    allowance, share = allowance or Allowance(), 1.0
    jobs = jobs_for(orders)
    while (needed := Cost.sum(job.cost for job in jobs).total) > allowance.left_for_trains:
        allowance.is_exhausted = True
        share *= min(allowance.left_for_trains / needed, 0.98)
        owed = scaled_batches([order.batches for order in orders], share)
        jobs = jobs_for([order._replace(batches=own) for order, own in zip(orders, owed, strict=True)])
    for job in jobs:
        # A service may have charged more for the jobs before than was foreseen.
        if job.cost.total > allowance.left + 1e-9:
            allowance.is_exhausted = True
            return
        (_run_gates if orders[0].meter.gates else _run_trains)(job, orders, allowance)


def jobs_for(orders: Sequence[Order]) -> list[Job]:
    """Within the backend's limits on a job's circuits, shots and duration."""
    lead = orders[0].meter
    timing, longest = lead.timing, job_seconds_limit(lead.backend)
    circuits = min(filter(None, (lead.backend.max_circuits, lead.max_circuits, math.inf)))
    shots = min(filter(None, (shots_limit(lead.backend), lead.run_options.get("shots"), math.inf)))

    def of_shot(slot: Slot) -> float:
        return timing.of_shot(slot.longest)

    def cost(slots: list[Slot]) -> Cost:
        playing = sum(slot.shots * of_shot(slot) for slot in slots)
        if hasattr(lead.backend, "spare_shots"):
            guards, passes = lead.backend.spare_shots(len(slots), slots[0].shots)
            playing += guards * timing.of_shot(None) + passes * sum(map(of_shot, slots))
        return Cost(playing, timing.loading)

    if lead.gates is None:
        slots = shared_slots([order.batches for order in orders])
        return [Job(job, cost(job)) for job in jobs_of_equal_shots(slots, circuits, shots, of_shot, longest)]
    owed = [without_odd_ends(order.batches) for order in orders]
    # Trains of like length share a circuit, so that little time goes to waiting.
    if not (slots := shared_slots(list(map(_by_length, owed)) if orders[1:] else owed)):
        return []
    copied = lead.gates.has_rz and takes_one_number_of_shots(lead.backend, lead.sampler)
    unit = common_shots(slots, shots, of_shot) if copied else 1

    def size(slot: Slot) -> int:
        largest = max(gates.size(train) for gates, train, _ in _gate_parts(slot, orders))
        return largest * (slot.shots // unit if copied else 1)

    jobs = large_jobs(slots, unit, circuits, math.inf if copied else shots, size, of_shot)
    return [Job(job, cost(job), unit if copied else None) for job in jobs]


def fetch_queued(orders: Sequence[Order]) -> None:
    """Store the counts of jobs that an earlier process submitted, and did not see to their end."""
    fetched: dict[str, Any] = {}
    for meter, _, journal, observer in orders:
        if not ((last := journal.last_job) and last.rows_before == len(journal.rows)):
            continue
        if last.job_id not in fetched:
            fetched[last.job_id] = earlier_job(meter.backend, last.job_id, observer.waiting)
        if fetched[last.job_id] is None:
            continue
        job, result = fetched[last.job_id]
        tallies, readings = tallies_of_sampler(result), last.readings
        if len(tallies) < (last.circuits or max(place for place, *_ in readings) + 1):
            readings = labelled_readings(tallies, meter.qubit)
            message = f"Job {last.job_id} lacks some of its circuits, so they are submitted again."
            warnings.warn(message, DoubtfulResult, stacklevel=2)
        middle = middle_of(job) or (None if is_simulated(meter.backend) else time.time())
        times: Sequence[float | None] = unix_times(middle, len(tallies)) if middle else [None] * len(tallies)
        if rows := rows_of(readings, tallies, times):
            journal.add_rows(rows)


def _run_gates(job: Job, orders: Sequence[Order], allowance: Allowance) -> None:
    lead, journals, tell = orders[0].meter, [order.journal for order in orders], orders[0].observer.waiting
    pubs = list(_pubs(job, orders))
    if lead.sampler:
        sampler = with_options(lead.sampler, lead.run_options)
    else:
        sampler = sampler_for(lead.backend, *_seed_and_clock(orders), lead.run_options)
    with uninterrupted():
        allowance.charge(job.cost, journals)
        try:
            submitted = sampler.run(pubs)
        except Exception:
            allowance.charge(Cost(-job.cost.playing, -job.cost.loading), journals)
            raise
        for order, readings in _shares(job.slots, orders):
            before = len(order.journal.rows)
            order.journal.add_job(SubmittedJob(submitted.job_id(), before, readings, len(pubs)))
    tell(f"Job {submitted.job_id()}: submitted, for {in_seconds(job.cost.playing)} of qubit time.")
    tallies = tallies_of_sampler(awaited(submitted, tell))
    with uninterrupted():
        middle = middle_of(submitted) or time.time() - job.cost.playing / 2
        _store(job, orders, tallies, middle, f"Job {submitted.job_id()}")
    if (excess := usage_of(submitted) - job.cost.total) > 0:
        allowance.charge(Cost(loading=excess), journals)


def _pubs(job: Job, orders: Sequence[Order]) -> Iterator[tuple[QuantumCircuit, np.ndarray | None, int]]:
    """A setting that stands at several places of the job is built once."""
    made: dict[tuple[Any, ...], QuantumCircuit] = {}
    for slot in job.slots:
        key = tuple((place, batch.name, setting) for place, (batch, setting) in slot.parts.items())
        if key not in made:
            made[key] = shared_circuit(
                _gate_parts(slot, orders),
                _shared_metadata(slot, orders),
                copied=job.unit is not None,
                together=orders[0].meter.partner is not None,
            )
        if job.unit:
            yield made[key], np.zeros((slot.shots // job.unit, 1)), job.unit
        else:
            yield made[key], None, slot.shots


def _gate_parts(
    slot: Slot, orders: Sequence[Order]
) -> list[tuple[NativeGates, PulseSequence | None, Setting]]:
    return [
        part
        for place, (batch, setting) in slot.parts.items()
        for part in orders[place].meter.gate_parts(batch.sequence, setting)
    ]


def _run_trains(job: Job, orders: Sequence[Order], allowance: Allowance) -> None:
    lead, circuits = orders[0].meter, [_train_circuit(slot, orders) for slot in job.slots]
    allowance.charge(job.cost, [order.journal for order in orders])
    shots, began, bits = job.slots[0].shots, time.time(), len(orders) + 1
    try:
        if lead.sampler is not None:
            sampler = with_options(lead.sampler, lead.run_options)
            tallies = tallies_of_sampler(sampler.run(circuits, shots=shots).result())
        else:
            tallies = tallies_of_run(lead.backend.run(circuits, **_run_options(shots, orders)).result(), bits)
    except BaseException:
        with uninterrupted():
            _keep_unfinished(job, orders, (began + time.time()) / 2)
            unplayed = job.slots[len(job.slots) - getattr(lead.backend, "unplayed", 0) :]
            unused = sum(slot.shots * lead.timing.of_shot(slot.longest) for slot in unplayed)
            allowance.charge(Cost(-unused), [order.journal for order in orders])
        raise
    with uninterrupted():
        _store(job, orders, tallies, (began + time.time()) / 2, f"A job of {lead.backend.name}")


def _keep_unfinished(job: Job, orders: Sequence[Order], middle: float) -> None:
    """A station or a function keeps the shots that a broken job had already taken."""
    backend = orders[0].meter.backend
    if rows := getattr(backend, "unfinished", None):
        stamp = _times(job, orders, middle)[0]
        orders[0].journal.add_rows([replace(row, time_s=stamp) for row in rows])
        rows.clear()
    elif result := getattr(backend, "partial_result", None):
        tallies, backend.partial_result = tallies_of_run(result, len(orders) + 1), None
        _store_labelled(job, orders, tallies, middle)


def _store(job: Job, orders: Sequence[Order], tallies: list[Tally], middle: float, what: str) -> None:
    """Raises IncompleteResult, after storing all that can be told from the rest."""
    if len(tallies) == len(job.slots):
        times = _times(job, orders, middle)
        for order, readings in _shares(job.slots, orders):
            if rows := rows_of(readings, tallies, times):
                order.journal.add_rows(rows)
        kept = any(tally.shots for tally in tallies)
    else:
        kept = _store_labelled(job, orders, tallies, middle)
    if lack := shortfall(tallies, [slot.shots for slot in job.slots]):
        fate = "What it returned is kept." if kept else "None of its shots can be booked to a circuit."
        raise IncompleteResult(f"{what} {lack}. {fate}")


def _store_labelled(job: Job, orders: Sequence[Order], tallies: list[Tally], middle: float) -> bool:
    """Whether there was anything to store."""
    times = _times(job, orders, middle)[:1] * len(tallies)
    found = [rows_of(labelled_readings(tallies, order.meter.qubit), tallies, times) for order in orders]
    # A circuit of one qubit alone does not say whose it is.
    if orders[1:] and not all(SETTINGS_BY_QUBIT in tally.metadata for tally in tallies):
        return False
    for order, rows in zip(orders, found, strict=True):
        if rows:
            order.journal.add_rows(rows)
    return any(found)


def _times(job: Job, orders: Sequence[Order], middle: float) -> list[float]:
    if is_simulated(orders[0].meter.backend):
        return simulated_times(job.slots, orders[0].meter, [order.journal for order in orders])
    return unix_times(middle, len(job.slots))


def _train_circuit(slot: Slot, orders: Sequence[Order]) -> QuantumCircuit:
    parts = [
        (orders[place].meter.qubit, orders[place].meter.circuits(batch)[batch.settings.index(setting)])
        for place, (batch, setting) in slot.parts.items()
    ]
    if len(orders) == 1:
        return parts[0][1]
    if len(parts) == 1:
        (alone := parts[0][1].copy()).metadata |= _shared_metadata(slot, orders)
        return alone
    shared = QuantumCircuit(
        max(qubit for qubit, _ in parts) + 1, len(parts), metadata=_shared_metadata(slot, orders)
    )
    for bit, (qubit, circuit) in enumerate(parts):
        for item in circuit.data:
            shared.append(item.operation, [qubit], [bit] * len(item.clbits))
    return shared


def _shared_metadata(slot: Slot, orders: Sequence[Order]) -> dict[str, Any]:
    parts = {str(orders[place].meter.qubit): part for place, part in slot.parts.items()}
    return {
        "sequence": " with ".join(dict.fromkeys(batch.name for batch, _ in parts.values())),
        "total_shots_by_qubit": {qubit: batch.total_shots for qubit, (batch, _) in parts.items()},
        SETTINGS_BY_QUBIT: {
            qubit: [bit, batch.name, *setting] for bit, (qubit, (batch, setting)) in enumerate(parts.items())
        },
    }


def _by_length(batches: Sequence[Batch]) -> list[Batch]:
    return sorted(batches, key=lambda batch: -batch.sequence.duration if batch.sequence else 0.0)


def _seed_and_clock(orders: Sequence[Order]) -> tuple[int | None, int]:
    """A simulated qubit that drifts keeps time by its shots, which a resumed run must tell it."""
    seed, rows = orders[0].meter.seed, [order.journal.rows for order in orders]
    if seed is not None:
        seed = int(np.random.SeedSequence([seed, *map(len, rows)]).generate_state(1)[0])
    return seed, max(sum(row.shots for row in own) for own in rows)


def _run_options(shots: int, orders: Sequence[Order]) -> dict[str, Any]:
    lead, own = orders[0].meter, zip(("seed_simulator", "shots_before"), _seed_and_clock(orders), strict=True)
    known = {name: value for name, value in own if value is not None and hasattr(lead.backend.options, name)}
    return {**lead.run_options, "shots": shots, **known}


def _shares(slots: list[Slot], orders: Sequence[Order]) -> Iterator[tuple[Order, Readings]]:
    for place, order in enumerate(orders):
        readings = [
            (pub, list(slot.parts).index(place), slot.parts[place][0].name, *slot.parts[place][1])
            for pub, slot in enumerate(slots)
            if place in slot.parts
        ]
        if readings:
            yield order, readings
