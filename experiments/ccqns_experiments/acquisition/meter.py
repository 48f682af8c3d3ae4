"""Batches as circuits, and their counts from a backend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.schedule import Batch
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Setting
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.core.timed import ShotRecord
from ccqns_lab.io.circuits import PULSE_TRAIN, sequence_to_json, tomography_circuit

_PHASES = {
    Setting(*each): k * np.pi / 2
    for k, each in enumerate((("x+", "x"), ("x+", "y"), ("x-", "x"), ("x-", "y")))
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


def shots_limit(backend: BackendV2) -> int | None:
    """The most shots of one job, if the backend states that."""
    stated = backend.configuration() if hasattr(backend, "configuration") else None
    return getattr(backend, "max_shots", None) or getattr(stated, "max_shots", None)


def as_count(metadata: Mapping[str, Any], counts: Mapping[str, int]) -> Count:
    """The row for one circuit, from its metadata and its counts."""
    shots, ones = int(sum(counts.values())), int(counts.get("1", 0))
    return Count(metadata["sequence"], metadata["prepare"], metadata["measure"], shots, ones)


def as_played(backend: BackendV2 | None, sequence: PulseSequence) -> PulseSequence:
    """The sequence on the backend's sample grid, if it has one."""
    snap = getattr(backend, "as_played", None)
    return snap(sequence) if snap else sequence


def drive_limits(backend: BackendV2 | None) -> DriveLimits | None:
    return getattr(backend, "limits", None)


def playable_limits(backend: BackendV2 | None, options: AnalysisOptions) -> DriveLimits | None:
    return tighter_limits(drive_limits(backend), options.limits)


def tighter_limits(hardware: DriveLimits | None, asked: DriveLimits | None) -> DriveLimits | None:
    """The tighter of the two, limit by limit."""
    if hardware is None or asked is None:
        return hardware or asked
    return DriveLimits(
        min_width=max(hardware.min_width, asked.min_width),
        max_rabi=min(filter(None, (hardware.max_rabi, asked.max_rabi)), default=None),
        max_pulses=min(filter(None, (hardware.max_pulses, asked.max_pulses)), default=None),
        grid=hardware.grid * max(1, round(asked.grid / hardware.grid)),
        one_pulse=hardware.one_pulse or asked.one_pulse,
        max_duration=min(filter(None, (hardware.max_duration, asked.max_duration)), default=None),
    )


def require_pulse_trains(backend: BackendV2) -> None:
    if PULSE_TRAIN not in backend.target:
        raise InputError(
            f"The backend's target must have the {PULSE_TRAIN!r} instruction, but {backend.name} lacks it."
        )


@dataclass
class Meter:
    """Measures batches on one qubit, through `backend.run` or through a sampler.

    A job has no more circuits than `max_circuits`, no more shots than the run option `shots`, and stays
    within the backend's own limits on both.
    """

    backend: BackendV2
    seed: int | None
    qubit: int = 0
    sampler: BaseSamplerV2 | None = None
    run_options: Mapping[str, Any] = field(default_factory=dict)
    transpile_options: Mapping[str, Any] = field(default_factory=lambda: {"optimization_level": 0})
    max_circuits: int | None = None
    _made: dict[tuple[str, int], dict[Setting, QuantumCircuit]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        require_pulse_trains(self.backend)
        if self.qubit >= self.backend.num_qubits:
            raise InputError(
                f"The qubit must be from 0 to {self.backend.num_qubits - 1}, but is {self.qubit}."
            )

    def measure(self, batches: Sequence[Batch], journal: Journal) -> None:
        """Add a row for each setting of batches with equal shots.

        With a seed, a simulator's rows depend only on it and on the rows before.
        """
        circuits, shots = [each for batch in batches for each in self._circuits(batch)], batches[0].shots
        size = min(filter(None, (self.backend.max_circuits, self.max_circuits, len(circuits))))
        most = int(min(filter(None, (shots_limit(self.backend), self.run_options.get("shots"), shots))))
        for first in range(0, len(circuits), size):
            for done in range(0, shots, most):
                self._run_job(circuits[first : first + size], min(most, shots - done), journal)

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
        circuits = self._placed(Batch(ramsey, tuple(_PHASES), shots, shots))
        start = journal.blocks[-1].times[-1] + period if journal.blocks else 0.0
        times, bits = self.backend.run_timed(
            circuits, shots // len(circuits), period=period, start=float(start)
        )
        phases = np.resize(list(_PHASES.values()), len(times))
        journal.add_block(ShotRecord(times, np.array([ramsey.duration]), phases, bits))

    def _run_job(self, circuits: list[QuantumCircuit], shots: int, journal: Journal) -> None:
        try:
            counts = self._counts(circuits, shots, journal.rows)
        except BaseException:
            # A station keeps the shots that a broken job had already taken.
            if taken := getattr(self.backend, "unfinished", None):
                journal.add_rows(list(taken))
                taken.clear()
            raise
        journal.add_rows([as_count(c.metadata, n) for c, n in zip(circuits, counts, strict=True)])

    def _circuits(self, batch: Batch) -> list[QuantumCircuit]:
        made = self._made.setdefault((batch.name, batch.total_shots), {})
        if new := tuple(setting for setting in batch.settings if setting not in made):
            made.update(zip(new, self._placed(replace(batch, settings=new)), strict=True))
        return [made[setting] for setting in batch.settings]

    def _placed(self, batch: Batch) -> list[QuantumCircuit]:
        circuits = batch_circuits(batch)
        used = {name for circuit in circuits for name in circuit.count_ops()} - {"barrier"}
        if self.qubit == 0 and used <= set(self.backend.operation_names):
            return circuits
        return transpile(circuits, self.backend, initial_layout=[self.qubit], **self.transpile_options)

    def _counts(
        self, circuits: list[QuantumCircuit], shots: int, earlier: list[Count]
    ) -> list[Mapping[str, int]]:
        if self.sampler is not None:
            return [pub.join_data().get_counts() for pub in self.sampler.run(circuits, shots=shots).result()]
        options = {**self.run_options, "shots": shots}
        if self.seed is not None and hasattr(self.backend.options, "seed_simulator"):
            options["seed_simulator"] = int(
                np.random.SeedSequence([self.seed, len(earlier)]).generate_state(1)[0]
            )
        # A simulated qubit that drifts keeps time by its shots, which a resumed run must tell it.
        if hasattr(self.backend.options, "shots_before"):
            options["shots_before"] = sum(row.shots for row in earlier)
        result = self.backend.run(circuits, **options).result()
        return [result.get_counts(index) for index in range(len(circuits))]
