"""A Qiskit backend over a lab's own function."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from pydantic import Field
from qiskit.circuit import QuantumCircuit
from qiskit.providers import JobV1, Options
from qiskit.result import Result

from ccqns_drivers.function.caller import Caller, FunctionError, Reading
from ccqns_drivers.function.program import shot_of
from ccqns_drivers.function.self_test import Finding, Probe, SelfTest
from ccqns_drivers.function.timed import PERIOD, TimedShots
from ccqns_drivers.waveforms.drive import MIN_PULSE_SAMPLES, Drive
from ccqns_drivers.waveforms.gates import gate_samples
from ccqns_drivers.waveforms.trains import snap
from ccqns_lab.control.bounds import require_within
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import DoubtfulResult, InputError, require_whole
from ccqns_lab.core.options import DriveLimits, Target, tighter_limits
from ccqns_lab.io.backend import FinishedJob, TrainBackend, circuit_result
from ccqns_lab.io.settings import StrictModel, validate

_GATES = ("id", "x", "sx", "rx", "ry", "rz", "delay", "measure")
_NO_LIMIT = 1e15
# The results of these targets change their sign in a mirror.
_HANDED = ("quantum", "bispectrum", "axes")


class _Settings(StrictModel):
    rep_delay: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    batch: bool | None = None
    timeout: float | None = Field(default=None, gt=0, le=1e8)
    self_test_seconds: float = Field(default=5.0, ge=0, allow_inf_nan=False)
    detuning_hz: float | None = Field(default=None, allow_inf_nan=False)
    single_shots: bool = False


@dataclass
class _Known:
    """What has been found out about the function. All copies of a backend share it."""

    rep_delay: float | None = None
    call_seconds: float = 0.0
    tested: set[int] = field(default_factory=set)


class FunctionBackend(TrainBackend):
    """Qubits on any control stack, through one function that you write.

    `play(program, shots)` plays a `PulseProgram` so many times. It returns the number of ones, or each shot's
    outcome in order. `run_adaptive` tests it before the first round, and stops if it finds a fault.

    Args:
        play: If it takes the keyword `drive_offset_hz`, the self-test raises the drive's frequency by that,
            and so checks the handedness of the phase. If it takes a batch and the keyword `period`, it is
            asked for timed shots: the programs in turn, one shot each period.
        limits: What the stack can play.
        rep_delay: The seconds from one shot's readout to the next one's start, readout and reset included.
            By default they are found by timing calls.
        batch: Whether `play` takes a list of programs, and returns or yields a result for each. By default
            it does if its first parameter is named `programs`.
        qubits: How many the function can play. A shot of several has a `PulseProgram` for each in
            `program.parts`, and its outcomes have the shape (shots, parts).
        timeout: The seconds after which a call counts as hung. By default a minute, and five times its qubit
            time or the slowest call so far.
        self_test_seconds: The most qubit time for the self-test. 0 skips it.
        detuning_hz: The qubit's frequency less the drive's, if you have set it apart to test the handedness.
        single_shots: Whether to take timed shots by one call each, if `play` takes no `period`.

    Examples:
        This qubit only counts the half turns that it is given:

        >>> import math
        >>> def play(program, shots):
        ...     return round(shots * math.sin(sum(pulse.area for pulse in program.pulses) / 2) ** 2)
        >>> circuit = QuantumCircuit(1, 1)
        >>> _ = circuit.x(0), circuit.measure(0, 0)
        >>> FunctionBackend(play).run(circuit, shots=100).result().get_counts()
        {'1': 100}
    """

    # A process that is killed loses the job at hand.
    max_job_seconds = 300.0

    def __init__(
        self,
        play: Callable[..., Any],
        *,
        limits: DriveLimits | None = None,
        rep_delay: float | None = None,
        batch: bool | None = None,
        qubits: int = 1,
        timeout: float | None = None,
        self_test_seconds: float = 5.0,
        detuning_hz: float | None = None,
        single_shots: bool = False,
    ) -> None:
        super().__init__(name="ccqns_function")
        self._play, self._known, self._settings = play, _Known(), _Settings()
        self.configure(rep_delay=rep_delay, batch=batch, timeout=timeout, detuning_hz=detuning_hz)
        self.configure(self_test_seconds=self_test_seconds, single_shots=single_shots)
        self._limit(limits, require_whole("qubits", qubits, 1))
        self.partial_result: Result | None = None
        self.partial_block: tuple[Floats, np.ndarray] | None = None
        self.unplayed, self.setup_took = 0, 0.0

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Qiskit copies backends freely, but there is only one control stack."""
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """An adapter that has connected to its instruments lets go of them here."""

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, memory=False, meas_level=2, meas_return=None, seed_simulator=None)

    def configure(self, **options: Any) -> None:
        """Change any of the constructor's keywords but `limits` and `qubits`."""
        self._settings = settings = validate(_Settings, self._settings.model_dump() | options)
        self._caller = Caller(self._play, batch=settings.batch, timeout=settings.timeout)
        if settings.rep_delay is not None:
            self._known.rep_delay = settings.rep_delay

    def run(self, run_input: QuantumCircuit | Sequence[QuantumCircuit], **options: Any) -> JobV1:
        """Play the circuits, with no self-test. Options are `shots`, and `memory` for each shot's outcome.

        After an error, `partial_result` holds what had been measured, and `unplayed` counts the last
        circuits, which the function was never given.
        """
        circuits = [run_input] if isinstance(run_input, QuantumCircuit) else list(run_input)
        self.partial_result, self.unplayed = None, len(circuits)
        chosen = self._chosen(options, meas_levels=(2,))
        programs = [shot_of(circuit, self._drive) for circuit in circuits]

        def job(*, memory: bool) -> FinishedJob:
            own = zip(circuits, self._caller.readings, strict=False)
            return FinishedJob(self, [self._result(*pair, memory=memory) for pair in own if pair[1].shots])

        try:
            self._caller.play(programs, chosen["shots"], self.default_rep_delay)
        except BaseException:
            self.partial_result = job(memory=False).result()
            raise
        finally:
            self.unplayed -= self._caller.begun
        return job(memory=chosen["memory"])

    def self_test(self, qubits: Sequence[int] = (0,), *, seconds: float | None = None) -> list[Finding]:
        """Check the readout's sense, the areas, the phase, the timing and the handedness.

        Args:
            qubits: Each is tested in turn, in shots of them all.
            seconds: The most qubit time to take. The default is `self_test_seconds`.

        Returns:
            Each check's `name`, its `verdict` (`pass`, `fail` or `skipped`) and a `message`. A qubit's
            checks end at its first fault.
        """
        seconds = self._settings.self_test_seconds if seconds is None else seconds
        return self._examine(list(qubits), seconds, tested=True)

    @property
    def default_rep_delay(self) -> float:
        return self._known.rep_delay or 0.0

    @property
    def lacks_rep_delay(self) -> bool:
        return self._known.rep_delay is None

    @property
    def edge_seconds(self) -> float:
        """At most what a shot adds to its train: two pulses on either side."""
        return 4 * gate_samples(self._drive) * self._drive.dt

    @property
    def keeps_time(self) -> bool:
        return self._has_clock or self._settings.single_shots

    @property
    def timed_rep_delay(self) -> float:
        """The least that a timed shot takes beside its program."""
        return self.default_rep_delay + (0.0 if self._has_clock else self._known.call_seconds)

    def within(self, limits: DriveLimits) -> Self:
        """A copy whose own pulses keep to these limits too."""
        other = copy(self)
        other._limit(tighter_limits(self.limits, limits), self.num_qubits)
        return other

    def as_played(self, sequence: PulseSequence) -> PulseSequence:
        """The sequence on the grid: the one to run, and to analyse. Raises InputError past a limit."""
        played = snap(sequence, self._drive)
        if self.limits:
            require_within(played, self.limits)
        return played

    def snapshot(self) -> dict[str, Any]:
        return {
            "function": self._caller.name,
            **self._settings.model_dump(),
            "rep_delay": self._known.rep_delay,
        }

    def setup_seconds(self, most: float, qubits: Sequence[int]) -> float:
        """The qubit time that testing and timing the function may still take."""
        if self._known.tested >= set(qubits):
            return 0.0
        needs_timing = self.lacks_rep_delay or self._settings.single_shots
        return min(self._settings.self_test_seconds or _Settings().self_test_seconds * needs_timing, most)

    def set_up(self, seconds: float, qubits: Sequence[int], target: Target) -> str:
        """Test and time the function. Raises FunctionError at a fault, and else says what held."""
        was_timed = self.lacks_rep_delay
        findings = self._examine(list(qubits), seconds, tested=bool(self._settings.self_test_seconds))
        if faults := [finding.message for finding in findings if finding.verdict == "fail"]:
            advice = "The option self_test_seconds=0 skips the test."
            raise FunctionError(f"The self-test of {self._caller.name} failed. {' '.join(faults)} {advice}")
        self._known.tested |= set(qubits)
        skipped = {finding.name: finding.message for finding in findings if finding.verdict == "skipped"}
        if "readout" in skipped:
            message = f"The self-test could check nothing. {skipped['readout']}"
            warnings.warn(message, DoubtfulResult, stacklevel=2)
            skipped = {}
        if "handedness" in skipped and target in _HANDED:
            warnings.warn(
                f"The handedness of the phase is not checked. {skipped['handedness']} It would reverse "
                "the detuning, S̃⁽⁻⁾, the bispectra and some cross-spectra between the axes.",
                DoubtfulResult,
                stacklevel=2,
            )
        passed = dict.fromkeys(
            finding.name for finding in findings if finding.verdict == "pass" and finding.name not in skipped
        )
        parts = [f"The self-test passed: {', '.join(passed)}."] * bool(passed)
        parts += [f"Not checked: {name}. {message}" for name, message in skipped.items()]
        parts += [
            f"By the clock, a shot takes {self.default_rep_delay * 1e6:.4g} µs beside its pulses."
        ] * was_timed
        return " ".join(parts)

    def run_timed(
        self, circuits: Sequence[QuantumCircuit], shots: int, *, period: float, start: float
    ) -> tuple[Floats, np.ndarray]:
        """The circuits in turn, one shot each `period`. After an error, `partial_block` holds those taken.

        Returns:
            Each shot's time in seconds, from `start` on, and its bit.
        """
        programs = [shot_of(circuit, self._drive) for circuit in circuits]
        period = max(period, self.timed_rep_delay + max(program.duration for program in programs))
        taken, self.partial_block = TimedShots(self._caller, programs, period, start), None
        try:
            (taken.take_on_its_clock if self._has_clock else taken.take_by_calls)(shots)
        except BaseException:
            self.partial_block = taken.block
            raise
        return taken.block

    @property
    def _has_clock(self) -> bool:
        return self._caller.is_batch and PERIOD in self._caller.parameters

    def _limit(self, limits: DriveLimits | None, qubits: int) -> None:
        if limits is None:
            drive = Drive(dt=DriveLimits.grid, full_scale_rabi=_NO_LIMIT, gate_width=DriveLimits.min_width)
        elif not isinstance(limits, DriveLimits):
            raise InputError(f"limits must be a DriveLimits, but is a {type(limits).__name__}.")
        else:
            limits = replace(limits, min_width=max(limits.min_width, MIN_PULSE_SAMPLES * limits.grid))
            drive = Drive(
                dt=limits.grid, full_scale_rabi=limits.max_rabi or _NO_LIMIT, min_width=limits.min_width
            )
        self.limits, self._drive = limits, drive
        durations = dict.fromkeys(("x", "sx", "rx", "ry"), gate_samples(drive) * drive.dt)
        self._offer(_GATES, qubits=qubits, dt=drive.dt, durations=durations)

    def _examine(self, qubits: list[int], seconds: float, *, tested: bool) -> list[Finding]:
        known, findings = self._known, []
        probe = Probe(self._caller, self.limits or DriveLimits(), seconds, known.rep_delay)
        try:
            if self.lacks_rep_delay or self._settings.single_shots:
                probe.time_the_shots(qubits)
                known.rep_delay, known.call_seconds = probe.rep_delay, probe.call_seconds
            for place, qubit in enumerate(qubits if tested else ()):
                probe.seconds = probe.spent + (seconds - probe.spent) / (len(qubits) - place)
                prefix = f"Qubit {qubit}: " * (len(qubits) > 1)
                own = SelfTest(probe, qubit, qubits, self._settings.detuning_hz).findings()
                findings += [finding._replace(message=prefix + finding.message) for finding in own]
        finally:
            self.setup_took = probe.spent
        return findings

    def _result(self, circuit: QuantumCircuit, reading: Reading, *, memory: bool) -> dict[str, Any]:
        data: dict[str, Any] = {}
        if reading.outcomes is None:
            if memory:
                raise FunctionError(f"For `memory`, {self._caller.name} must return each shot's outcome.")
            counts = {"0x0": reading.shots - int(reading.ones[0]), "0x1": int(reading.ones[0])}
        else:
            packed = np.packbits(reading.outcomes, axis=1, bitorder="little")
            rows, places, numbers = np.unique(
                packed.view(f"V{packed.shape[1]}") if packed.shape[1] > 1 else packed,
                return_inverse=True,
                return_counts=True,
            )
            words = [hex(int.from_bytes(row.tobytes(), "little")) for row in rows]
            counts = dict(zip(words, numbers.tolist(), strict=True))
            data = {"memory": [words[place] for place in places.flat]} if memory else {}
        data["counts"] = {word: count for word, count in counts.items() if count}
        return circuit_result(circuit, reading.shots, data)
