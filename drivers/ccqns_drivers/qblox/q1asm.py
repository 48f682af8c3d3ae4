"""Q1ASM programs and their waveform memory, as the dictionaries that a Qblox sequencer takes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ccqns_drivers.qblox.ramps import STEPS, fit_ramps
from ccqns_drivers.waveforms.program import Program, TooLarge, bursts, quantise, regroup, require_room
from ccqns_lab.core.arrays import Complexes, Floats

Built = TypeVar("Built")

SAMPLE_RATE = 1e9
MIN_WAIT, MAX_WAIT = 4, 65_535
MAX_SAMPLES, MAX_WAVEFORMS, MAX_BINS = 16_384, 1024, 131_072
MAX_INSTRUCTIONS_QCM, MAX_INSTRUCTIONS_QRM = 16_384, 12_288
FULL_SCALE = 32_767

# A loop's jump takes the processor 24 ns, so a shorter body than this could starve the real-time queue.
_SHORTEST_SEGMENT = 64
# Shorter silences are played as samples, and longer ones cost no memory.
_SHORTEST_GAP = 32


class Q1Program:
    """A program being written. Times are in ns, which are samples. R0 and R1 are left to the caller.

    It starts in step with the other sequencers, at full gain and with no offset.

    Args:
        compact: Whether slow pulses are played as straight pieces, to save waveform memory.
    """

    def __init__(self, *, compact: bool = False) -> None:
        self.lines: list[str] = []
        self._compact = compact
        self._waveforms: dict[bytes, int] = {}
        self._play_as_stored()
        self.add("wait_sync", MIN_WAIT)
        self.add("upd_param", 100)  # Time for the processor to get ahead of the real-time queue.

    def describe(self, comments: Sequence[str]) -> None:
        """Put lines of text at the top of the program."""
        self.lines[:0] = [f"# {line}" for line in comments]

    def add(self, mnemonic: str, *operands: int | str) -> None:
        self.lines.append(f"    {mnemonic:<13}{','.join(map(str, operands))}".rstrip())

    @contextmanager
    def loop(self, count: int | str, register: str, label: str | None = None) -> Iterator[None]:
        if count == 1:
            yield
            return
        label = label or f"loop{len(self.lines)}"
        self.add("move", count, register)
        self.add("nop")  # A register cannot be read by the instruction after the one that writes it.
        self.lines.append(f"{label}:")
        yield
        self.add("loop", register, f"@{label}")

    def hold(self, duration: int, *instruction: Any) -> None:
        """A real-time instruction, by default `wait`, and then nothing until `duration` is over."""
        loops, rest = divmod(duration, MAX_WAIT - MIN_WAIT)
        if rest < MIN_WAIT and loops:
            loops, rest = loops - 1, rest + MAX_WAIT - MIN_WAIT
        self.add(*(instruction or ["wait"]), rest)
        if loops:
            with self.loop(loops, "R3"):
                self.add("wait", MAX_WAIT - MIN_WAIT)

    def play(self, program: Program, *, tight: bool = False) -> tuple[int, int]:
        """Add a program. Returns the silence put before it, and the whole time that it takes.

        If it is `tight`, there is none before it, and less than 4 ns after it.
        """
        segments, lead = regroup(program, minimum=_SHORTEST_SEGMENT, unlooped=MIN_WAIT if tight else None)
        for segment in segments:
            if not segment.samples.any():
                self.hold(segment.length)
                continue
            with self.loop(segment.repeats, "R2"):
                self._play_once(segment.samples)
        return lead, sum(segment.length for segment in segments)

    def as_sequence(self, max_instructions: int) -> dict[str, Any]:
        """Finish the program. The vendor's assembler does not check that it fits, so this does."""
        self.add("stop")
        waveforms = {
            f"w{index}": {"data": np.frombuffer(data).tolist(), "index": index}
            for data, index in self._waveforms.items()
        }
        samples = sum(len(data) // 8 for data in self._waveforms)
        require_room("samples in a Qblox sequencer's memory", samples, MAX_SAMPLES)
        require_room("waveforms of a Qblox sequencer", len(waveforms), MAX_WAVEFORMS)
        require_room("lines of a Q1ASM program", len(self.lines) + 1, max_instructions)
        return {
            "waveforms": waveforms,
            "weights": {},
            "acquisitions": {},
            "program": "\n".join(self.lines) + "\n",
        }

    def _play_once(self, samples: Complexes) -> None:
        spans = list(_playable_bursts(samples))
        if spans[0][0]:
            self.hold(spans[0][0])
        for (start, end), (following, _) in pairwise([*spans, (samples.size, 0)]):
            if self._compact:
                start += self._play_ramps(samples[start:end])
            burst = samples[start:end]
            self.hold(following - start, "play", self._stored(-burst.real), self._stored(-burst.imag))

    def _play_ramps(self, samples: Complexes) -> int:
        """Play all but the end of the samples if they are slow enough. Returns how many were played."""
        ramps = fit_ramps(samples)
        if ramps is None:
            return 0
        index = self._stored(ramps.ramp)
        for offsets, gains in zip(ramps.offsets, ramps.gains, strict=True):
            self.add("set_awg_offs", *offsets)
            self.add("set_awg_gain", *gains)
            self.add("play", index, index, ramps.ramp.size)
        self._play_as_stored()
        return ramps.ramp.size * len(ramps.offsets)

    def _play_as_stored(self) -> None:
        """Waveforms are stored inverted, as −1 is the only exact gain.

        32767/32768, rounded down, would take a level from each positive sample. Over a train of 200 π pulses
        that adds up to a third of a radian.
        """
        self.add("set_awg_gain", -STEPS, -STEPS)
        self.add("set_awg_offs", 0, 0)

    def _stored(self, path: Floats) -> int:
        data = np.clip(quantise(path, STEPS), -FULL_SCALE / STEPS, FULL_SCALE / STEPS)
        return self._waveforms.setdefault(
            (data if data.any() else data[:MIN_WAIT]).tobytes(), len(self._waveforms)
        )


def _playable_bursts(samples: Complexes) -> Iterator[tuple[int, int]]:
    """Each lasts long enough for a `play`, and starts at 0 or late enough for a `wait` before it."""
    for start, end in bursts(samples, _SHORTEST_GAP):
        start = min(start, samples.size - MIN_WAIT)
        start = start if start >= MIN_WAIT else 0
        yield start, max(end, start + MIN_WAIT)


def exact_or_compact(build: Callable[[bool], Built]) -> Built:
    """`build(compact)`, sample for sample if that fits."""
    try:
        return build(False)
    except TooLarge:
        return build(True)
