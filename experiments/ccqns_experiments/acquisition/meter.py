"""Batches as circuits, and their counts from a backend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ccqns_experiments.acquisition.capabilities import (
    as_played,
    drive_limits,
    loading_seconds,
    rep_delay_of,
    require_two_qubits,
    why_uncalibrated,
)
from ccqns_experiments.acquisition.cost import ShotTiming
from ccqns_experiments.acquisition.gate_circuits import NativeGates
from ccqns_experiments.acquisition.jobs import Order, measure_together
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.samplers import ibm_options
from ccqns_experiments.acquisition.schedule import Batch, in_round_numbers, jobs_of, whole_round
from ccqns_lab.control.pairs import PairSequence, single_trains
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Setting
from ccqns_lab.core.options import DriveLimits, Target, tighter_limits
from ccqns_lab.core.pairs import of_qubit
from ccqns_lab.core.timed import PairShotRecord, ShotRecord
from ccqns_lab.io.circuits import PULSE_TRAIN, TIMED, sequence_to_json, tomography_circuit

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


@dataclass
class Meter:
    """Measures batches on one qubit, through `backend.run` or through a sampler.

    A job has no more circuits than `max_circuits`, no more shots than the run option `shots`, and stays
    within the backend's own limits on both, and on its duration.
    A backend without the `pulse_train` instruction gets gates.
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
    _rep_delay: float | None = field(init=False)
    _made: dict[tuple[str, int], dict[Setting, QuantumCircuit]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.partner is not None:
            require_two_qubits(self.backend)
        if max(self.qubits) >= self.backend.num_qubits:
            raise InputError(
                f"The qubit must be from 0 to {self.backend.num_qubits - 1}, but is {max(self.qubits)}."
            )
        for qubit in self.qubits:
            if reason := why_uncalibrated(self.backend, qubit):
                raise InputError(f"Qubit {qubit} must be calibrated, but {reason}. Choose another.")
        ibm = ibm_options(self.backend, self.sampler, self.run_options)
        asked = ibm.execution.rep_delay if ibm else self.run_options.get("rep_delay")
        # IBM's older options mark what is not set by an object of their own.
        self._rep_delay = asked if isinstance(asked, int | float) else None
        rep_delay_of(self.backend, self._rep_delay)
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
    def timing(self) -> ShotTiming:
        """It is read anew each time, as a function's self-test may correct its `rep_delay`."""
        native = [gates.edge_seconds for gates in (self.gates, self.partner_gates) if gates]
        edges = max(native) if native else getattr(self.backend, "edge_seconds", 0.0)
        return ShotTiming(rep_delay_of(self.backend, self._rep_delay), edges, loading_seconds(self.backend))

    @property
    def lacks_rep_delay(self) -> bool:
        """Whether the backend has yet to find out how long it waits between shots."""
        return self._rep_delay is None and getattr(self.backend, "lacks_rep_delay", False)

    def setup_seconds(self, most: float, qubits: Sequence[int]) -> float:
        """What the backend may take for itself before its first job. It keeps to `most` if it can."""
        ask = getattr(self.backend, "setup_seconds", None)
        return ask(most, qubits) if ask else 0.0

    @property
    def timed_rep_delay(self) -> float:
        """The least that a timed shot takes beside its own pulses."""
        return getattr(self.backend, "timed_rep_delay", self.timing.rep_delay)

    @property
    def phases(self) -> int:
        """How many timed shots make one turn through their settings."""
        return len(_PHASES if self.partner is None else _PAIR_PHASES)

    def measure_timed(self, wait: float, shots: int, period: float, journal: Journal) -> None:
        """Add a block of Ramsey shots, which go round four phases."""
        ramsey = as_played(self.backend, PulseSequence(TIMED, wait))
        cycle: Mapping[Setting, Any] = _PHASES if self.partner is None else _PAIR_PHASES
        circuits = self._placed(Batch(ramsey, tuple(cycle), shots, shots))
        start = journal.blocks[-1].times[-1] + period if journal.blocks else 0.0

        def store(times: Floats, bits: np.ndarray) -> None:
            phases, waits = np.resize(list(cycle.values()), np.shape(bits)), np.array([ramsey.duration])
            if self.partner is None:
                journal.add_block(ShotRecord(times, waits, phases, bits))
            else:
                journal.add_block(
                    PairShotRecord(times, waits, phases[:, 0], bits[:, 0], phases[:, 1], bits[:, 1])
                )

        try:
            block = self.backend.run_timed(
                circuits, shots // len(circuits), period=period, start=float(start)
            )
        except BaseException:
            if (taken := getattr(self.backend, "partial_block", None)) and len(taken[0]):
                store(*taken)
            raise
        store(*block)

    def circuits(self, batch: Batch) -> list[QuantumCircuit]:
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
