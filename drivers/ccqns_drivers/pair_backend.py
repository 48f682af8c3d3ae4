"""Two qubits on a station whose controller has a drive and a readout for each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import JobV1

from ccqns_drivers.acquisition import Batch, outputs_guarded, take_shots
from ccqns_drivers.backend import StationBackend
from ccqns_drivers.discriminator import Discriminator, train
from ccqns_drivers.waveforms.circuits import by_bit, compile_circuit
from ccqns_drivers.waveforms.program import Program, idle, length_of
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Setting
from ccqns_lab.core.pairs import PairCount
from ccqns_lab.io.backend import FinishedJob, circuit_result
from ccqns_lab.io.circuits import PULSE_TRAIN, sequence_from_json, tomography_circuit


class PairStationBackend(StationBackend):
    """What `StationBackend.from_file` gives for such a station. One calibration holds for both qubits."""

    _qubits = 2
    _discriminators: tuple[Discriminator, ...] = ()

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"discriminator": list(map(asdict, self._discriminators)) or None}

    @property
    def _is_trained(self) -> bool:
        return bool(self._discriminators)

    def spare_shots(self, circuits: int, shots: int) -> tuple[int, int]:
        """None, as circuits are measured one after the other."""
        return 0, 0

    def train_readout(self) -> None:
        circuits = [tomography_circuit(None, Setting(prepare * 2, "zz")) for prepare in ("z+", "z-")]
        shots = self._calibration.reference_shots()
        with outputs_guarded(self._controller):
            states = [np.hstack(list(self._joint_shots(self._batch(circuit), shots))) for circuit in circuits]
        self._discriminators = tuple(map(train, *states))

    def run(self, run_input: QuantumCircuit | Sequence[QuantumCircuit], **options: Any) -> JobV1:
        """Measure the circuits one after the other. Each must read qubit 0 into bit 0, and 1 into bit 1."""
        self.unfinished = []
        chosen = self._chosen(options, meas_levels=(2,))
        if chosen["memory"]:
            raise InputError("memory must be off for a pair, whose station gives only counts, but is on.")
        circuits = [run_input] if isinstance(run_input, QuantumCircuit) else list(run_input)
        batches, tallies = list(map(self._batch, circuits)), [Counter[int]() for _ in circuits]
        if chosen["seed_simulator"] is not None:
            self._controller.reseed(chosen["seed_simulator"])
        if circuits and not self._discriminators:
            self.train_readout()
        try:
            with outputs_guarded(self._controller):
                for batch, tally in zip(batches, tallies, strict=True):
                    for points in self._joint_shots(batch, chosen["shots"]):
                        first, second = map(Discriminator.classify, self._discriminators, points)
                        tally.update(dict(enumerate(np.bincount(first + 2 * second).tolist())))
        except BaseException:
            for circuit, tally in zip(circuits, tallies, strict=True):
                labels = [circuit.metadata.get(key) for key in ("sequence", "prepare", "measure")]
                if tally and None not in labels:
                    ones = tally[1] + tally[3], tally[2] + tally[3], tally[3]
                    self.unfinished.append(PairCount(labels[0], labels[1], labels[2], tally.total(), *ones))
            raise
        counts = ({"counts": {hex(word): count for word, count in (+each).items()}} for each in tallies)
        results = (
            circuit_result(circuit, chosen["shots"], data)
            for circuit, data in zip(circuits, counts, strict=True)
        )
        return FinishedJob(self, list(results))

    def _joint_shots(self, batch: Batch, shots: int) -> Iterator[Complexes]:
        """Both qubits' IQ points of each acquisition, shape (2, shots)."""
        arrivals = take_shots(self._controller, self._calibration, batch, shots)
        for (_, first), (_, second) in zip(arrivals, arrivals, strict=True):
            yield np.stack([first, second])

    def _batch(self, circuit: QuantumCircuit) -> Batch:
        """Both programs end at the readout. A wait after the shorter last gate aligns their trains."""
        if self._controller.max_records() < 2:
            raise InputError("max_records must be at least 2 for a pair, but is 1.")
        drive = self._drive()
        gap = drive.samples_covering(self._calibration.readout_gap_ns() * 1e-9)
        parts = _by_qubit(circuit)
        own = [compile_circuit(part, drive, gap) for part in parts]
        tails = [_after_train(program, part, drive.dt) for program, part in zip(own, parts, strict=True)]
        waits = ((idle(max(tails) - tail),) * (tail < max(tails)) for tail in tails)
        programs = [program + wait for program, wait in zip(own, waits, strict=True)]
        return Batch(range(2), programs, self._controller.build(programs, self._calibration), False)


def _by_qubit(circuit: QuantumCircuit) -> list[QuantumCircuit]:
    if (circuit.num_qubits, circuit.num_clbits) != (2, 2):
        raise InputError(
            "A circuit for a station of a pair must have two qubits and two bits, "
            f"but has {circuit.num_qubits} and {circuit.num_clbits}."
        )
    qubits, parts = zip(*by_bit(circuit), strict=True)
    if qubits != (0, 1):
        raise InputError("An instruction must act on one qubit and its own bit, but 'measure' does not.")
    return list(parts)


def _after_train(program: Program, circuit: QuantumCircuit, dt: float) -> int:
    """The samples that follow the last train, or 0 if there is none."""
    if not (trains := [each.operation.params[0] for each in circuit.data if each.name == PULSE_TRAIN]):
        return 0
    length = round(sequence_from_json(trains[-1]).duration / dt)
    return length_of(program[max(k for k, each in enumerate(program) if each.length == length) + 1 :])
