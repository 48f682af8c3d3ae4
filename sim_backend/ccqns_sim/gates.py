"""Circuits on a device with `[gates]`, where sx and x are pulses under the noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, NoReturn

import numpy as np
from qiskit.circuit import CircuitInstruction
from scipy.spatial.transform import Rotation

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_sim.circuits import Reading, delay_seconds, idle
from ccqns_sim.device import Device, Gates
from ccqns_sim.engines.ensemble import Ensemble, Job
from ccqns_sim.engines.estimate import GROUND
from ccqns_sim.timeline import Timeline

INSTRUCTIONS = ("sx", "x", "rz", "delay", "measure")

_AREAS = {"sx": math.pi / 2, "x": math.pi}
# ∫ sin θ dt over a cosine quarter turn from the pole, as a share of its width.
_EXPOSED = 0.5844
# Edge gates with no wait cut for them overhang a cycle by twice that. The rest allows for rounding.
_MOST_OVERHANG = 1.5
_MOST_UNROLLED = 64


class _Gate(NamedTuple):
    """`start` is in dt."""

    start: int
    area: float
    phase: float


@dataclass
class GateHistory:
    """The gates on one qubit. `marks` hold the time and the number of gates at each barrier."""

    device: Device
    timing: Gates
    gates: list[_Gate] = field(default_factory=list)
    marks: list[tuple[int, int]] = field(default_factory=list)
    now: int = 0
    frame: float = 0.0

    def add(self, item: CircuitInstruction) -> None:
        name = item.name
        if name in _AREAS:
            # An rz turns the axes of all later gates back.
            phase = math.pi * (round(0.5 + self.frame / math.pi, 9) % 2)
            self.gates.append(_Gate(self.now, _AREAS[name], phase))
            self.now += self.timing.ticks
        elif name == "delay":
            self.now += self._ticks(item)
        elif name == "rz":
            self.frame += float(item.params[0])
        elif name == "barrier":
            self.marks.append((self.now, len(self.gates)))
        else:
            raise InputError(
                f"With [gates] an instruction must be one of {', '.join(INSTRUCTIONS)}, but is {name!r}."
            )

    def cleared(self) -> NoReturn:
        raise InputError("With [gates] a circuit must have no reset, but has one.")

    def reading(self, qubit: int, clbit: int) -> Reading:
        """All is one timeline, unless a gate that prepares and one that changes the basis can be set off.

        Each of those then acts without the noise, and the timeline grows by the time for which it dephases.
        So all settings of a train share one map, and its cycle repeats from end to end.
        """
        if not self.now:
            return Reading(qubit, clbit, GROUND, None, GROUND)
        if (cuts := self._cuts()) is None:
            return Reading(qubit, clbit, GROUND, self._timeline(self.gates, 0, self.now, 1), GROUND)
        (begin, first), (end, last) = cuts
        inner, exposed = self.gates[first:last], _EXPOSED * self.timing.ticks
        count, cycle, lead = self._cycle(inner, begin - exposed, end + exposed)
        start = inner[0].start - lead if inner else begin - exposed
        repetitions = len(inner) // count if inner else 1
        # Only the static field acts in the few ns by which the cycles miss the edges.
        before, after = start - begin, end - start - cycle * repetitions
        state = self._precession(before) @ self._edge(self.gates[:first]) @ GROUND[0]
        zero = GROUND[0] @ self._edge(self.gates[last:]) @ self._precession(after)
        return Reading(
            qubit, clbit, state[None], self._timeline(inner[:count], start, cycle, repetitions), zero[None]
        )

    def _cuts(self) -> list[tuple[int, int]] | None:
        """Two barriers, or in a long circuit the ends of its first and last gates. A wait in |0⟩ may lead."""
        ticks, gates = self.timing.ticks, self.gates
        cuts = self.marks
        if len(cuts) != 2 and len(gates) > _MOST_UNROLLED:
            cuts = [(ticks, 1) if gates[0].start == 0 else (0, 0)]
            cuts += [
                (gates[-1].start, len(gates) - 1)
                if gates[-1].start + ticks == self.now
                else (self.now, len(gates))
            ]
        if len(cuts) != 2:
            return None
        (begin, first), (end, last) = cuts
        opens = first == 0 or (first == 1 and gates[0].start + ticks == begin)
        return (
            cuts
            if opens and len(gates) - last <= 1 and self.now - end == ticks * (len(gates) - last)
            else None
        )

    def _cycle(self, gates: list[_Gate], begin: float, end: float) -> tuple[int, float, float]:
        """The gates in the shortest cycle that fills this time, its length, and the wait before its first."""
        ticks, rows = self.timing.ticks, np.array(gates).reshape(-1, 3)
        for count in (index for index in range(1, len(gates) // 2 + 1) if not len(gates) % index):
            cycle = gates[count].start - gates[0].start
            overhang = end - begin - cycle * len(gates) // count
            if (
                abs(overhang) <= _MOST_OVERHANG * ticks
                and (rows[count:] - rows[:-count] == [cycle, 0, 0]).all()
            ):
                gap, lead = gates[count].start - gates[count - 1].start - ticks, gates[0].start - begin
                if abs((fitted := min(max(lead - overhang / 2, 0), gap)) - lead) <= _MOST_OVERHANG * ticks:
                    return count, cycle, fitted
        return len(gates), end - begin, gates[0].start - begin if gates else 0.0

    def _timeline(self, gates: list[_Gate], start: float, cycle: float, repetitions: int) -> Timeline:
        # Rounding keeps a train's map the same wherever in a circuit it starts.
        dt, width = self.timing.dt, self.timing.duration_ns / 1e9
        pulses = tuple(
            Pulse(round(gate.start - start, 4) * dt, gate.area, width, gate.phase) for gate in gates
        )
        length = round(cycle, 4) * dt
        return Timeline(PulseSequence("gates", length, repetitions, pulses) if pulses else idle(length))

    def _edge(self, gates: list[_Gate]) -> Floats:
        return _quiet_gate(self.device, gates[0].area, gates[0].phase) if gates else np.eye(4)

    def _precession(self, ticks: float) -> Floats:
        turn = np.eye(4)
        turn[1:, 1:] = Rotation.from_rotvec(self.device.static_field * ticks * self.timing.dt).as_matrix()
        return turn

    def _ticks(self, delay: CircuitInstruction) -> int:
        operation = delay.operation
        if operation.unit == "dt":
            return operation.duration
        ticks = delay_seconds(operation) / self.timing.dt
        if abs(ticks - round(ticks)) > 1e-3:
            raise InputError(
                f"A delay must be a multiple of {self.timing.dt_ns:g} ns, but is "
                f"{ticks * self.timing.dt_ns:g} ns."
            )
        return round(ticks)


def readings_together(histories: Sequence[GateHistory], clbits: Sequence[int]) -> list[Reading]:
    """The readings of qubits that share noise, whose timelines must cover one stretch of time.

    Gates outside each qubit's two barriers act without the noise, as they do on one qubit.
    """
    begin, end = 0.0, float(max(each.now for each in histories))
    cuts = [[(0, 0), (round(end), len(each.gates))] for each in histories]
    if all(len(h.marks) == 2 and h.marks[0][1] <= 1 >= len(h.gates) - h.marks[1][1] for h in histories):
        cuts, exposed = [each.marks for each in histories], _EXPOSED * histories[0].timing.ticks
        begin, end = min(cut[0][0] for cut in cuts), max(cut[1][0] for cut in cuts)
        begin, end = (
            (begin - exposed, end + exposed)
            if any(h.marks[0][0] < h.marks[1][0] for h in histories)
            else (0, 0)
        )
    readings = []
    for qubit, (own, clbit, ((start, first), (stop, last))) in enumerate(
        zip(histories, clbits, cuts, strict=True)
    ):
        before, after = (begin - start, stop - end) if end else (0, 0)
        state = own._precession(before) @ own._edge(own.gates[:first]) @ GROUND[0]
        zero = GROUND[0] @ own._edge(own.gates[last:]) @ own._precession(after)
        timeline = own._timeline(own.gates[first:last], begin, end - begin, 1) if end else None
        readings.append(Reading(qubit, clbit, state[None], timeline, zero[None]))
    return readings


@lru_cache(maxsize=256)
def _quiet_gate(device: Device, area: float, phase: float) -> Floats:
    """The map of a gate with the device's static errors alone."""
    assert device.gates
    width, detuning = device.gates.duration_ns / 1e9, -device.static_field[2] / math.tau
    quiet = Device(
        detuning_hz=detuning, amplitude_error=device.amplitude_error, compression=device.compression
    )
    timeline = Timeline(PulseSequence("gate", width, 1, (Pulse(0.0, area, width, phase),)))
    return Ensemble(engine="fast", traces=None, seed=0).estimate([Job(quiet, timeline, 0)])[0].mean
