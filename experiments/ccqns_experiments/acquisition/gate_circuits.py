"""Tomography circuits in a backend's own gates and delays. No transpiler touches them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Delay, Instruction, Parameter, QuantumCircuit
from qiskit.circuit.library import RGate, RXGate, RZGate, SXGate, XGate
from qiskit.providers import BackendV2

from ccqns_experiments.acquisition.gate_trains import QUARTER, GateTiming
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import AXES, PREPARATIONS, PREPARED_VECTORS, Setting

COPY = Parameter("copy")
"""The angle of a last rz, which changes no outcome. Each value that a pub gives it repeats the circuit."""

# While a quarter turn tips the qubit off the pole, it dephases for ∫ sin θ dt. That is 0.58 of the gate for a
# cosine envelope, and 2/π for a square one.
_EXPOSED = 0.6
_PICOSECOND = 1e-12


class NativeGates:
    """One qubit's gates and timing, from the backend's target.

    Attributes:
        shortest_wait: In the unit of delays.
        edge_seconds: At most what a shot takes beside its train and the `rep_delay`.
    """

    def __init__(self, backend: BackendV2, qubit: int) -> None:
        target, self.qubit = backend.target, qubit

        def has(name: str) -> bool:
            return name in target and target.instruction_supported(name, (qubit,))

        def stated(name: str) -> float | None:
            return getattr((target[name] or {}).get((qubit,)), "duration", None)

        def duration(name: str) -> float:
            if not (seconds := stated(name)):
                raise InputError(
                    f"The target must state how long {name} takes on qubit {qubit}, but {backend.name}'s "
                    "does not."
                )
            return seconds

        self.has_rz = has("rz")
        quarter, half = (
            next(filter(has, (fixed, "rx", "r") if self.has_rz else ("r",)), None) for fixed in ("sx", "x")
        )
        if not (quarter and has("delay") and has("measure")):
            raise InputError(
                "A backend must have the 'pulse_train' instruction, or else delay, measure and either r, or "
                f"rz with sx or rx. But {backend.name} has {', '.join(filter(has, sorted(target)))} on "
                f"qubit {qubit}."
            )
        self._names = {1: quarter, 2: half}
        widths = duration(quarter), duration(half) if half else None
        self._tick: float = target.dt or _PICOSECOND
        self._counts_dt = bool(target.dt)
        if target.dt:
            step = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
            self.shortest_wait: int = target.min_length if target.min_length > 1 else 0
        else:
            # The clock is not known, but it ticks a whole number of times in each gate. Any other delay
            # might be rounded, and the trains would then not be those that are analysed.
            step, self.shortest_wait = math.gcd(*(self._ticks(width) for width in widths if width)), 0
        self.timing = GateTiming(step * self._tick, *widths, self.shortest_wait * self._tick)
        turn = sum(self._slot(width) for _, width in self.timing.widths(2))
        ends = sum(stated(name) or 0.0 for name in ("measure", "reset") if has(name))
        self.edge_seconds: float = (
            2 * max(turn, self._slot(widths[0])) + 4 * self.shortest_wait
        ) * self._tick + ends
        self._train = lru_cache(maxsize=16)(self._compile_train)
        self._edges = lru_cache(maxsize=64)(self._compile_edges)

    def circuit(self, sequence: PulseSequence | None, setting: Setting) -> tuple[QuantumCircuit, int]:
        """All up to the measurement on one qubit, and its duration in the unit of delays.

        Barriers set the train off from the gates that prepare and that change the basis. Those take φ_R in.
        """
        (opening, before), (closing, after) = self._edges(sequence.phi_r if sequence else 0.0, setting)
        train, length = self._train(sequence)
        circuit = QuantumCircuit(1)
        circuit.compose(opening, inplace=True)
        circuit.barrier()
        circuit.compose(train, inplace=True, copy=False)
        circuit.barrier()
        circuit.compose(closing, inplace=True)
        return circuit, before + length + after

    def origin(self, sequence: PulseSequence | None, setting: Setting) -> int:
        """Where in that circuit the train's own clock starts."""
        before = self._edges(sequence.phi_r if sequence else 0.0, setting)[0][1]
        if sequence is None:
            return before
        if sequence.pulses:
            return before - self._cut(self._ticks(sequence.pulses[0].start))
        return before - min(self._edge_cut, self._ticks(sequence.duration / 2))

    def size(self, sequence: PulseSequence | None) -> int:
        """An upper bound on the instructions that IBM's controls need: 2 a gate, 1 a delay or an rz."""
        # Its limit also counts 50 for the initialisation and 10 for the measurement.
        if sequence is None:
            return 80
        axes = {(pulse.phase, pulse.area > 0) for pulse in sequence.pulses}
        return 80 + (3 if len(axes) == 1 else 4) * len(sequence.pulses) * sequence.repetitions

    def padded(self, waits: list[int]) -> list[int]:
        """Waits of several qubits, in which they rest along z. All grow alike if one is too short."""
        if any(0 < wait < self.shortest_wait for wait in waits):
            return [wait + self._ticks(self._shortest_on_grid) for wait in waits]
        return waits

    @property
    def _shortest_on_grid(self) -> float:
        return math.ceil(self.timing.shortest_wait / self.timing.grid - 1e-6) * self.timing.grid

    def delay(self, ticks: int) -> Delay:
        return Delay(ticks, "dt") if self._counts_dt else Delay(ticks / 1000, "ns")

    def _cut(self, wait: int, padding: int = 0) -> int:
        """How much of a first or last wait is left out. What stays is no delay, or a long enough one."""
        cut = min(self._edge_cut, wait)
        if 0 < (left := wait - cut + padding) < self.shortest_wait:
            return wait if 2 * left <= self.shortest_wait else wait - self._ticks(self._shortest_on_grid)
        return cut

    @property
    def _edge_cut(self) -> int:
        return round(_EXPOSED * self.timing.quarter / self.timing.grid) * self._ticks(self.timing.grid)

    def _compile_edges(self, angle: float, setting: Setting) -> list[tuple[QuantumCircuit, int]]:
        turned = np.array([[np.cos(angle), 0, np.sin(angle)], [0, 1, 0], [-np.sin(angle), 0, np.cos(angle)]])
        state = turned @ PREPARED_VECTORS[PREPARATIONS.index(setting.prepare)]
        return [self._tip(state, QUARTER), self._tip(turned[:, AXES.index(setting.measure)], -QUARTER)]

    def _tip(self, vector: np.ndarray, side: float) -> tuple[QuantumCircuit, int]:
        """Turns z into the vector, or back for a negative `side`."""
        gates = self.timing.widths(round(math.acos(np.clip(vector[2], -1, 1)) / QUARTER))
        azimuth = QUARTER * round(math.atan2(vector[1].round(9), vector[0].round(9)) / QUARTER) + side
        turns = [(count, azimuth, self._slot(width) - self._ticks(width)) for count, width in gates]
        return self._written(0, turns), sum(self._slot(width) for _, width in gates)

    def _compile_train(self, sequence: PulseSequence | None) -> tuple[QuantumCircuit, int]:
        """The first and the last wait are cut by the time for which the gates around them dephase."""
        if sequence is None:
            return QuantumCircuit(1), 0
        self._require_played(sequence)
        cycle = self._ticks(sequence.cycle)
        total = cycle * sequence.repetitions
        if not (pulses := sequence.pulses):
            total -= min(self._edge_cut, total)
            total -= self._cut(total)
            return self._written(total, []), total
        starts = [self._ticks(pulse.start) for pulse in pulses]
        turns = [
            (
                round(abs(pulse.area) / QUARTER),
                math.copysign(QUARTER, pulse.area) - pulse.phase,
                following - start - self._ticks(pulse.width),
            )
            for pulse, start, following in zip(pulses, starts, [*starts[1:], cycle + starts[0]], strict=True)
        ] * sequence.repetitions
        first_cut, slot = self._cut(starts[0]), self._slot(pulses[-1].width)
        last_cut = self._cut(cycle - starts[-1] - slot, slot - self._ticks(pulses[-1].width))
        turns[-1] = (*turns[-1][:2], turns[-1][2] - starts[0] - last_cut)
        return self._written(starts[0] - first_cut, turns), total - first_cut - last_cut

    def _written(self, wait: int, turns: Sequence[tuple[int, float, int]]) -> QuantumCircuit:
        """A wait, then gates: each has its quarter turns, its axis's azimuth and the wait after it."""
        circuit, frame = QuantumCircuit(1), 0.0
        made: dict[tuple[float, int, float, int], list[CircuitInstruction]] = {}
        for count, azimuth, after in [(0, 0.0, wait), *turns, (0, 0.0, 0)]:
            if (key := (frame, count, azimuth, after)) not in made:
                made[key] = [
                    CircuitInstruction(operation, circuit.qubits) for operation in self._operations(*key)
                ]
            for instruction in made[key]:
                circuit._append(instruction)  # Qiskit's documented fast path.
            frame = azimuth
        return circuit

    def _operations(self, frame: float, count: int, azimuth: float, after: int) -> Iterator[Instruction]:
        """A turn about the azimuth α is rz(−α), a turn about x, and rz(α), which joins the next rz."""
        if self.has_rz and abs(angle := math.remainder(frame - azimuth, math.tau)) > 1e-12:
            yield RZGate(angle)
        if (name := self._names.get(count)) == "r":
            yield RGate(count * QUARTER, 0.0 if self.has_rz else azimuth)
        elif name:
            yield RXGate(count * QUARTER) if name == "rx" else SXGate() if name == "sx" else XGate()
        if after:
            yield self.delay(after)

    def _require_played(self, sequence: PulseSequence) -> None:
        """A stored run may meet gates that have been calibrated anew."""
        # Without a dt, earlier releases planned on a grid of their own.
        timing, grid = self.timing, self.timing.grid if self._counts_dt else self._tick
        times = np.array([sequence.cycle, *(pulse.start for pulse in sequence.pulses)]) / grid
        widths = [(p.width, timing.half if abs(p.area) > 2 else timing.quarter) for p in sequence.pulses]
        if np.abs(times - times.round()).max() > 0.01 or not all(
            math.isclose(width, now or 0, rel_tol=1e-4) for width, now in widths
        ):
            raise InputError(
                f"A run must keep its gates' timing, but {sequence.name!r} was planned for another than the "
                f"{timing.quarter * 1e9:g} ns that qubit {self.qubit} has now. Analyse it, or start anew."
            )

    def _ticks(self, seconds: float) -> int:
        return round(seconds / self._tick)

    def _slot(self, width: float) -> int:
        return self._ticks(self.timing.steps(width) * self.timing.grid)


def shared_circuit(
    parts: Sequence[tuple[NativeGates, PulseSequence | None, Setting]],
    metadata: Mapping[str, Any],
    *,
    copied: bool,
    together: bool = False,
) -> QuantumCircuit:
    """Each part on its own qubit, and read into its own bit. A `copied` circuit has the parameter `COPY`.

    Shorter parts first wait in the ground state, so that no qubit is driven while another is read. Trains
    that play `together` start at one time, and a part that is done early then waits for the readout.
    """
    made = [(gates, *gates.circuit(sequence, setting)) for gates, sequence, setting in parts]
    ends = [length for *_, length in made]
    marks = [gates.origin(sequence, setting) for gates, sequence, setting in parts] if together else ends
    longest = max(length - mark for length, mark in zip(ends, marks, strict=True))
    circuit = QuantumCircuit(max(gates.qubit for gates, *_ in made) + 1, len(made), metadata=dict(metadata))
    leads = made[0][0].padded([max(marks) - mark for mark in marks])
    trails = made[0][0].padded([longest - end + mark for end, mark in zip(ends, marks, strict=True)])
    for (gates, own, _), lead, trail in zip(made, leads, trails, strict=True):
        if lead:
            circuit.append(gates.delay(lead), [gates.qubit])
        circuit.compose(own, [gates.qubit], inplace=True, copy=False)
        if trail:
            circuit.append(gates.delay(trail), [gates.qubit])
    if copied:
        circuit.rz(COPY, made[0][0].qubit)
    circuit.measure([gates.qubit for gates, *_ in made], range(len(made)))
    return circuit
