"""Pulse trains on a sample grid."""

import math
from dataclasses import replace
from functools import lru_cache

from ccqns_drivers.waveforms.drive import Drive
from ccqns_drivers.waveforms.program import MAX_SAMPLES, Segment, idle, require_room
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError

_ON_GRID = 1e-6


def snap(sequence: PulseSequence, drive: Drive, *, keep_from: float = math.inf) -> PulseSequence:
    """The sequence with its cycle and its pulses' edges on the nearest samples. Areas do not change.

    Pulses that span at least `keep_from` samples stay where they are, if they still fit in the cycle.
    """
    cycle = max(_nearest(sequence.cycle, drive.dt), drive.dt)
    narrowest = drive.narrowest

    def snapped(pulse: Pulse) -> Pulse:
        if pulse.width >= keep_from * drive.dt and pulse.end <= cycle + _ON_GRID * drive.dt:
            return pulse
        width = min(_nearest(pulse.width, drive.dt), cycle)
        if width < narrowest - _ON_GRID * drive.dt:
            raise InputError(
                f"Pulses must be at least {narrowest * 1e9:.4g} ns wide on this instrument, "
                f"but sequence {sequence.name!r} has one of {pulse.width * 1e9:.4g} ns."
            )
        start = _nearest(min(max(pulse.start + (pulse.width - width) / 2, 0.0), cycle - width), drive.dt)
        unmoved = abs(start - pulse.start) < _ON_GRID * drive.dt
        return replace(pulse, start=pulse.start if unmoved else start, width=width)

    return replace(sequence, cycle=cycle, pulses=tuple(map(snapped, sequence.pulses)))


def _nearest(time: float, dt: float) -> float:
    """Times already on the grid keep their last digit, so that snapping twice changes nothing."""
    whole = math.floor(time / dt + 0.5 + _ON_GRID)
    return time if abs(time / dt - whole) < _ON_GRID else whole * dt


@lru_cache(maxsize=32)
def train_segment(sequence: PulseSequence, drive: Drive) -> Segment:
    """The loop over a snapped sequence's cycle, without φ_R.

    The samples of a cosine pulse on the grid sum to its area exactly.
    """
    count = round(sequence.cycle / drive.dt)
    if not sequence.pulses:
        return idle(count * sequence.repetitions)
    require_room(f"samples in a cycle of sequence {sequence.name!r}", count, MAX_SAMPLES)
    return Segment(drive.samples(sequence, f"sequence {sequence.name!r}"), sequence.repetitions)
