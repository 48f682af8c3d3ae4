"""Trains as a gate-level backend can play them: quarter and half turns, one at a time, on its grid."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import DoubtfulResult, InputError
from ccqns_lab.core.options import DriveLimits

QUARTER = math.pi / 2


@dataclass(frozen=True)
class GateTiming:
    """One qubit's timing, in seconds.

    Attributes:
        grid: Gates start at its multiples.
        quarter: The duration of a turn by π/2.
        half: That of a turn by π, or None if no one gate makes it.
        shortest_wait: No delay may be shorter, though gates may follow each other with none.
    """

    grid: float
    quarter: float
    half: float | None
    shortest_wait: float = 0.0

    @property
    def limits(self) -> DriveLimits:
        """Those under which the narrowest π/2 and π pulses are these gates."""
        peak = math.tau / (self.half or 2 * self.quarter)
        return DriveLimits(min_width=self.quarter, max_rabi=peak, grid=self.grid, one_pulse=True)

    def steps(self, width: float) -> int:
        """The steps of the grid that a gate takes up, with the delay that fills its last one."""
        steps = self._covering(width)
        return steps if abs(width / self.grid - steps) < 1e-6 else self._covering(width + self.shortest_wait)

    def _covering(self, seconds: float) -> int:
        return math.ceil(seconds / self.grid - 1e-6)

    def widths(self, quarters: int) -> list[tuple[int, float]]:
        """The fewest gates for so many quarter turns, each with its quarter turns and its duration."""
        if self.half is None:
            return [(1, self.quarter)] * quarters
        return [(2, self.half)] * (quarters // 2) + [(1, self.quarter)] * (quarters % 2)

    def as_played(self, sequence: PulseSequence) -> PulseSequence:
        """The nearest train of gates: the one to run, and to analyse. A warning says if it is not near."""
        if self.half is None and sequence.pulses and sequence.purpose.kind:
            raise InputError("`auto` must have a gate that turns by π, such as x, but the backend has none.")
        wanted, cycle = list(self._gates(sequence)), max(round(sequence.cycle / self.grid), 1)
        starts = self._apart(wanted, cycle)
        if fits := not starts or starts[0] >= 0:
            starts, cycle = self._without_short_waits(sequence, wanted, starts, cycle)
        if not fits or self._short_waits(sequence, wanted, starts, cycle):
            raise InputError(
                f"The gates of {sequence.name!r} must fit in its cycle of {sequence.cycle * 1e9:g} ns, but "
                f"its {len(wanted)} take {sum(self.steps(p.width) for p in wanted) * self.grid * 1e9:g} ns. "
                "Lengthen the cycle."
            )
        pulses = tuple(replace(p, start=start * self.grid) for p, start in zip(wanted, starts, strict=True))
        turns = [each / QUARTER for each in (sequence.phi_r, *(pulse.area for pulse in sequence.pulses))]
        moved = max((abs(new.start - old.start) for new, old in zip(pulses, wanted, strict=True)), default=0)
        if (moved > self.grid + self.shortest_wait and not sequence.purpose.kind) or any(
            abs(turn - round(turn)) > 1e-3 for turn in turns
        ):
            warnings.warn(
                "Some trains overlap their pulses or turn by other angles than the gates do. The nearest "
                "trains of gates are played and analysed, and their filters differ.",
                DoubtfulResult,
                stacklevel=2,
            )
        return replace(sequence, cycle=cycle * self.grid, pulses=pulses, phi_r=round(turns[0]) * QUARTER)

    def _gates(self, sequence: PulseSequence) -> Iterator[Pulse]:
        """Centred on their pulses. What rounding leaves of an area goes to the next about the same axis."""
        owed: dict[float, float] = {}
        for pulse in sorted(sequence.pulses, key=lambda pulse: pulse.start + pulse.width / 2):
            area = owed.get(pulse.phase, 0.0) + pulse.area
            quarters = round(area / QUARTER)
            owed[pulse.phase], gates = area - quarters * QUARTER, self.widths(abs(quarters))
            start = pulse.start + (pulse.width - sum(width for _, width in gates)) / 2
            for count, width in gates:
                yield Pulse(start, math.copysign(count * QUARTER, quarters), width, pulse.phase)
                start += width

    def _apart(self, gates: list[Pulse], cycle: int) -> list[int]:
        """Starts in steps. Gates that collide move later, and then earlier if they pass the cycle's end."""
        starts, free = [], 0
        for gate in gates:
            starts.append(max(math.floor(gate.start / self.grid + 0.501), free))
            free = starts[-1] + self.steps(gate.width)
        for index in reversed(range(len(gates))):
            cycle = starts[index] = min(starts[index], cycle - self.steps(gates[index].width))
        return starts

    def _waits(self, gates: list[Pulse], starts: list[int], cycle: int) -> list[int]:
        """After each gate, in steps. The last reaches into the next cycle."""
        following = [*starts[1:], *(cycle + start for start in starts[:1])]
        return [
            then - start - self.steps(gate.width)
            for gate, start, then in zip(gates, starts, following, strict=True)
        ]

    def _short_waits(
        self, sequence: PulseSequence, gates: list[Pulse], starts: list[int], cycle: int
    ) -> bool:
        waits = self._waits(gates, starts, cycle)[: None if sequence.repetitions > 1 else -1]
        return any(0 < wait < self._covering(self.shortest_wait) for wait in waits)

    def _without_short_waits(
        self, sequence: PulseSequence, gates: list[Pulse], starts: list[int], cycle: int
    ) -> tuple[list[int], int]:
        """The starts and the cycle, with no wait that the backend would refuse or round."""
        if not self._short_waits(sequence, gates, starts, cycle):
            return starts, cycle
        least, waits = self._covering(self.shortest_wait), self._waits(gates, starts, cycle)
        if sequence.purpose.kind:
            # The pulses of `auto` must stay evenly spaced, and its cycles need not keep their length.
            more = least - min(wait for wait in waits if wait)
            more += more % 2
            moved = [start + more // 2 + place * more for place, start in enumerate(starts)]
            return moved, cycle + len(starts) * more
        # A comb must keep its cycle. So a short wait is closed, and the next one gets its time.
        starts = list(starts)
        for place in range(1, len(starts)):
            if starts[place] - (free := starts[place - 1] + self.steps(gates[place - 1].width)) < least:
                starts[place] = free
        waits = self._waits(gates, starts, cycle)
        if self._short_waits(sequence, gates, starts, cycle) and (
            open_after := [place for place, wait in enumerate(waits[:-1]) if wait]
        ):
            head, tail = starts[0], waits[-1] - starts[0]
            starts = [
                start - head * (place <= open_after[0]) + tail * (place > open_after[-1])
                for place, start in enumerate(starts)
            ]
        return starts, cycle
