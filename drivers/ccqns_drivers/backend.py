"""A Qiskit backend over a QCoDeS station."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from qcodes.station import Station
from qcodes.utils import NumpyJSONEncoder
from qiskit.circuit import QuantumCircuit
from qiskit.providers import JobV1, Options
from qiskit.transpiler import Target

from ccqns_drivers.acquisition import Batch, outputs_guarded, plan, switch_off, take_shots
from ccqns_drivers.calibration import Calibration
from ccqns_drivers.controller import Controller
from ccqns_drivers.discriminator import Discriminator, train
from ccqns_drivers.station import load_station, the_one
from ccqns_drivers.tally import Tally
from ccqns_drivers.triggers import FEW_PASSES, GUARD_STATES, is_worth_guarding, spare_passes
from ccqns_drivers.waveforms.circuits import compile_circuit
from ccqns_drivers.waveforms.drive import Drive
from ccqns_drivers.waveforms.gates import gate_samples
from ccqns_drivers.waveforms.program import Program, length_of
from ccqns_drivers.waveforms.trains import snap
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import ALL_SETTINGS, Count, Setting
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.io.backend import FinishedJob, TrainBackend
from ccqns_lab.io.circuits import tomography_circuit

_PULSED_GATES = ("x", "sx", "rx", "ry")
_GATES = ("id", *_PULSED_GATES, "rz", "delay", "measure")
_REFERENCES = [tomography_circuit(None, Setting(prepare, "z")) for prepare in ("z+", "z-")]


class StationBackend(TrainBackend):
    """One qubit on a lab's instruments.

    The station must hold one `Calibration` and one controller. `run` returns when the shots are in, and
    outputs are on only while it runs. The calibration is read anew for each job.

    Attributes:
        unfinished: The counts of tomography circuits that the last job had taken, if it failed.
    """

    _qubits = 1
    _will_train = False

    def __init__(self, station: Station) -> None:
        self.station = station
        self._calibration = the_one(Calibration, station)
        self._controller = the_one(Controller, station)  # type: ignore[type-abstract]
        if self._controller.qubits != self._qubits:
            raise InputError(
                "A station of two qubits must be opened with `StationBackend.from_file`, but is not."
            )
        super().__init__(name=f"ccqns_{self._controller.name}")
        self._discriminator: Discriminator | None = None
        self._owns_station = False
        self.unfinished: list[Count] = []
        self._plan(_REFERENCES)  # A calibration with a value missing is refused here.
        self._durations: dict[str, float] = {}
        self._offer_gates()

    @classmethod
    def from_file(cls, path: str | Path) -> StationBackend:
        """Open the instruments of a QCoDeS station file. `close` closes them again."""
        from ccqns_drivers.pair_backend import PairStationBackend

        station = load_station(path)
        try:
            of_pair = any(
                isinstance(component, Controller) and component.qubits == 2
                for component in station.components.values()
            )
            backend = PairStationBackend(station) if of_pair else cls(station)
        except BaseException as error:
            station.close_all_registered_instruments()
            if isinstance(error, InputError):
                raise InputError(f"{path}: {error}") from error
            raise
        backend._owns_station = True
        return backend

    def __enter__(self) -> StationBackend:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __deepcopy__(self, memo: dict[int, Any]) -> StationBackend:
        """Qiskit copies backends freely, but there is only one of each instrument."""
        return self

    def close(self) -> None:
        """Switch the outputs off, and close the instruments that `from_file` opened."""
        if Controller.is_valid(self._controller):
            switch_off(self._controller)
        if self._owns_station:
            self.station.close_all_registered_instruments()

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, memory=False, meas_level=2, meas_return="single", seed_simulator=None)

    @property
    def target(self) -> Target:
        """Its durations follow the calibration."""
        if Controller.is_valid(self._controller):
            self._offer_gates()
        return self._target

    @property
    def limits(self) -> DriveLimits:
        """What designed and adaptive sequences must obey on this station."""
        drive = self._drive()
        return replace(drive.limits, max_duration=self._controller.most_samples * drive.dt)

    @property
    def default_rep_delay(self) -> float:
        """From the end of one shot's pulses to the next one's, in seconds."""
        calibration = self._calibration
        nanoseconds = calibration.required("readout_duration_ns") + calibration.init_duration_ns()
        return (calibration.required("reset_time_us") + nanoseconds / 1e3) / 1e6

    @property
    def edge_seconds(self) -> float:
        """At most what a shot adds to its train: two pulses on either side, and the readout's gap."""
        drive = self._drive()
        return 4 * gate_samples(drive) * drive.dt + self._calibration.readout_gap_ns() * 1e-9

    @property
    def is_simulated(self) -> bool:
        return self._controller.is_simulated

    def setup_seconds(self, most: float, qubits: Sequence[int]) -> float:
        """The qubit time that training the classifier will take, if that is still to come."""
        shots = 2 * self._calibration.reference_shots() * (not (self._is_trained or self._will_train))
        return shots * (self.default_rep_delay + self.edge_seconds)

    def set_up(self, seconds: float, qubits: Sequence[int], target: str) -> None:
        """The next job trains the classifier, as it brings the seed of a simulated instrument."""
        self._will_train = True

    def spare_shots(self, circuits: int, shots: int) -> tuple[int, int]:
        """What guarding a job against missed triggers adds: its guard shots, and passes over its circuits."""
        if self._controller.counts_its_shots or circuits == 1:
            return 0, 0
        spare = spare_passes(self._discriminator) if self._discriminator else FEW_PASSES
        at_once = self._controller.max_records() // (circuits + len(GUARD_STATES)) - spare
        if not is_worth_guarding(shots, spare, at_once):
            return 0, 0
        passes = spare * math.ceil(shots / at_once)
        return len(GUARD_STATES) * (shots + passes), passes

    @property
    def _is_trained(self) -> bool:
        return self._discriminator is not None

    @property
    def keeps_time(self) -> bool:
        return self._controller.keeps_time

    def as_played(self, sequence: PulseSequence) -> PulseSequence:
        """The sequence on the instrument's grid: the one to run, and to analyse.

        Raises `InputError` if it passes a limit of the drive or the instrument. No output is touched.
        """
        played = snap(sequence, self._drive())
        try:
            self._plan([tomography_circuit(played, setting) for setting in ALL_SETTINGS])
        except InputError as error:
            raise InputError(f"Sequence {sequence.name!r} cannot be played. {error}") from error
        return played

    def snapshot(self) -> dict[str, Any]:
        """The station's QCoDeS snapshot as plain JSON types, with the readout's classifier once trained."""
        snapshot = self.station.snapshot(update=False)
        snapshot["discriminator"] = self._discriminator and asdict(self._discriminator)
        return json.loads(json.dumps(snapshot, cls=NumpyJSONEncoder))

    def train_readout(self) -> None:
        """Learn to classify IQ shots from `reference` circuits. The first job does this by itself.

        These shots are not returned, so the error rates that a run measures are not flattered by them.
        """
        if self._controller.counts_its_shots:
            batches = self._plan(_REFERENCES)
        else:
            # Taking turns, the two states would swap with a missed trigger, and nothing could tell.
            alone = [self._plan([circuit])[0] for circuit in _REFERENCES]
            batches = [batch._replace(positions=range(state, state + 1)) for state, batch in enumerate(alone)]
        states: list[list[Complexes]] = [[], []]
        with outputs_guarded(self._controller):
            for position, shots in self._shots(batches, self._calibration.reference_shots()):
                states[position].append(shots)
        self._discriminator = train(*map(np.concatenate, states))

    def run(self, run_input: QuantumCircuit | Sequence[QuantumCircuit], **options: Any) -> JobV1:
        """Measure the circuits, interleaved shot by shot as far as the instrument's memory allows.

        Options are `shots`, `memory`, and `meas_level`: 2 for counts, 1 for IQ points.
        """
        self.unfinished = []
        chosen = self._chosen(options, meas_levels=(1, 2))
        circuits = [run_input] if isinstance(run_input, QuantumCircuit) else list(run_input)
        batches = self._plan(circuits, guarded=chosen["meas_level"] == 2)
        if chosen["seed_simulator"] is not None:
            self._controller.reseed(chosen["seed_simulator"])
        if self._discriminator is None and chosen["meas_level"] == 2 and circuits:
            self.train_readout()
        discriminator = self._discriminator if chosen["meas_level"] == 2 else None
        tallies = [Tally(circuit, discriminator, keep_shots=chosen["memory"]) for circuit in circuits]
        try:
            with outputs_guarded(self._controller):
                for position, shots in self._shots(batches, chosen["shots"]):
                    tallies[position].add(shots)
        except BaseException:
            self.unfinished = [count for tally in tallies if (count := tally.as_count())]
            raise
        return FinishedJob(self, [tally.as_result(chosen["meas_return"]) for tally in tallies])

    def run_timed(
        self, circuits: Sequence[QuantumCircuit], shots: int, *, period: float, start: float
    ) -> tuple[Floats, np.ndarray]:
        """The circuits in turn, one shot each `period`, for which the reset time is lengthened.

        Returns:
            Each shot's time in seconds, from `start` on, and its bit. A time is counted back from its
            acquisition's arrival.
        """
        if self._discriminator is None:
            self.train_readout()
        drive, reset = self._drive(), self._calibration.reset_time_us
        gap = self._calibration.readout_gap_ns() * 1e-9
        fastest = (
            self.default_rep_delay
            + gap
            + np.mean([length_of(compile_circuit(circuit, drive)) for circuit in circuits]) * drive.dt
        )
        period, times, bits, lasted = max(period, float(fastest)), list[Floats](), [], 0.0
        with reset.set_to(reset() + (period - fastest) * 1e6):
            batch, *others = self._plan(circuits)
            if others:
                raise InputError(
                    "The circuits of timed shots must fit in the instrument together, but do not."
                )
            with outputs_guarded(self._controller), self._controller.timed(start, period) as clock:
                arrivals = take_shots(self._controller, self._calibration, batch, shots)
                for acquisition in zip(*[arrivals] * len(circuits), strict=True):
                    points = np.column_stack([each for _, each in acquisition]).ravel()
                    lasted += period * len(points)
                    first = max(
                        clock(lasted) - period * len(points), times[-1][-1] + period if times else start
                    )
                    times.append(first + period * np.arange(len(points)))
                    bits.append(cast(Discriminator, self._discriminator).classify(points))
        return np.concatenate(times), np.concatenate(bits)

    def _drive(self) -> Drive:
        if not Controller.is_valid(self._controller):
            raise InputError("A backend must be open to be used, but this one was closed.")
        return self._calibration.drive(1 / self._controller.sample_rate)

    def _offer_gates(self) -> None:
        drive = self._drive()
        readout = self._calibration.required("readout_duration_ns") + self._calibration.readout_gap_ns()
        durations = dict.fromkeys(_PULSED_GATES, gate_samples(drive) * drive.dt)
        durations["measure"] = drive.samples_covering(readout * 1e-9) * drive.dt
        if durations != self._durations:
            self._offer(_GATES, qubits=self._qubits, dt=drive.dt, durations=durations)
            self._durations = durations

    def _plan(self, circuits: Sequence[QuantumCircuit], *, guarded: bool = False) -> list[Batch]:
        drive = self._drive()
        gap = drive.samples_covering(self._calibration.readout_gap_ns() * 1e-9)

        def compiled(circuits: Sequence[QuantumCircuit]) -> list[Program]:
            return [compile_circuit(circuit, drive, gap) for circuit in circuits]

        states = GUARD_STATES if guarded and not self._controller.counts_its_shots else ()
        guards = [_REFERENCES[state] for state in states]
        return plan(self._controller, self._calibration, compiled(circuits), compiled(guards))

    def _shots(self, batches: Sequence[Batch], shots: int) -> Iterator[tuple[int, Complexes]]:
        for batch in batches:
            yield from take_shots(self._controller, self._calibration, batch, shots, self._discriminator)
