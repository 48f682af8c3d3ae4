"""Programs as plain data for stacks that take named pulses and waits, such as LabOne Q and QUA."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccqns_drivers.waveforms.program import Program, Segment, bursts, idle, quantise, regroup, unroll
from ccqns_lab.core.arrays import Complexes

_TOP_LEVEL = 2**15 - 1
# In shortest pulses. A loop's pass must outlast its instructions, and a wait must save some memory.
_SHORTEST_LOOP, _SHORTEST_WAIT = 16, 8


class Grid(NamedTuple):
    """Pulses and waits last at least `shortest` samples, in steps of `granule`. `levels` is full scale."""

    granule: int
    shortest: int
    levels: int


LABONEQ = Grid(granule=16, shortest=32, levels=2**15 - 1)
QUA = Grid(granule=4, shortest=16, levels=2**15)


def playlist(programs: Sequence[Program], grid: Grid) -> dict[str, Any]:
    """`waves` holds `i` and `q` of each pulse, in `levels` of the converter.

    `circuits` holds, for each program, loops of `repeats` and `steps`. A step is `play` with the index of a
    wave, or `wait` with a number of samples. No time within a program changes.
    """
    known: dict[bytes, int] = {}
    waves: list[dict[str, list[int]]] = []

    def stored(samples: Complexes) -> int:
        exact = quantise(samples, grid.levels).view(float) * grid.levels
        levels = np.rint(exact).clip(-_TOP_LEVEL, _TOP_LEVEL).astype(int)
        if known.setdefault(levels.tobytes(), len(waves)) == len(waves):
            waves.append({"i": levels[::2].tolist(), "q": levels[1::2].tolist()})
        return known[levels.tobytes()]

    def loop(segment: Segment) -> dict[str, Any]:
        if not segment.samples.any():
            return {"repeats": 1, "steps": [{"wait": segment.length}]}
        steps = [
            {"play": stored(piece)} if piece.any() else {"wait": piece.size}
            for piece in _pieces(segment.samples, grid)
        ]
        return {"repeats": segment.repeats, "steps": steps}

    circuits = [[loop(segment) for segment in _on_grid(program, grid)] for program in programs]
    return {"levels": grid.levels, "waves": waves, "circuits": circuits}


def _on_grid(program: Program, grid: Grid) -> Program:
    minimum = _SHORTEST_LOOP * grid.shortest
    if program and program[0].repeats == 1 and (size := program[0].length) < minimum:
        # Zeros before the preparation spare the train from lending samples, so all settings share its pulses.
        lead = grid.granule * math.ceil(max(size, grid.shortest) / grid.granule) - size
        program = (Segment(unroll((idle(lead), program[0]))), *program[1:])
    return regroup(program, minimum=minimum, granule=grid.granule, unlooped=grid.shortest)[0]


def _pieces(samples: Complexes, grid: Grid) -> Iterator[Complexes]:
    """The samples cut into pulses and long silences."""
    cuts = [0]
    for start, end in bursts(samples, _SHORTEST_WAIT * grid.shortest):
        first = min(start - start % grid.granule, samples.size - grid.shortest)
        if first >= cuts[-1] + grid.shortest:
            cuts.append(first)
        last = max(end + -end % grid.granule, cuts[-1] + grid.shortest)
        if last <= samples.size - grid.shortest:
            cuts.append(last)
    yield from np.split(samples, cuts[1:])
