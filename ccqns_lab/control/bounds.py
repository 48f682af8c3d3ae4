"""Keeping pulses within a drive's limits."""

import math

import numpy as np

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits


def on_grid(time: float, limits: DriveLimits) -> float:
    return max(round(time / limits.grid), 1) * limits.grid


def narrowest_samples(limits: DriveLimits) -> int:
    """The width of the narrowest pulse that the grid and the limit allow, in samples."""
    return max(math.ceil(limits.min_width / limits.grid - 1e-6), 1)


def shortest_width(area: float, limits: DriveLimits) -> float:
    """Of a pulse of this area. It peaks at twice its mean rate."""
    by_drive = math.ceil(2 * area / (limits.max_rabi or math.inf) / limits.grid - 1e-6)
    return max(narrowest_samples(limits), by_drive) * limits.grid


def even_nodes(length: float, pulses: int, limits: DriveLimits) -> Floats:
    """Times on the grid from 0 to `length`, for up to this many pulses that each span two steps.

    Cosine pulses that overlap by half add to a constant drive.
    """
    samples = math.floor(length / limits.grid + 1e-6)
    most = 2 * samples // max(narrowest_samples(limits), 2) - 1
    if most < 1:
        raise InputError(
            f"A pulse must fit in the cycle of {length * 1e9:g} ns, "
            f"but the limit min_width is {limits.min_width * 1e9:g} ns."
        )
    steps = min(pulses, most) + 1
    return (np.arange(steps + 1.0) * samples + steps // 2) // steps * limits.grid


def stacked(starts: Floats, areas: Floats, widths: Floats) -> tuple[Pulse, ...]:
    """Pulses with |area| ≤ π: a larger area is shared among copies that play at once."""
    copies = np.ceil(np.abs(areas) / np.pi - 1e-9).astype(int)
    return tuple(
        Pulse(start, min(max(area / count, -math.pi), math.pi), width)
        for start, area, width, count in zip(starts, areas, widths, copies, strict=True)
        for _ in range(count)
    )


def broken_limit(sequence: PulseSequence, limits: DriveLimits) -> str | None:
    """What the sequence needs beyond the limits on pulse count and drive, or None if it keeps to them."""
    if len(sequence.pulses) > (limits.max_pulses or math.inf):
        return f"{len(sequence.pulses)} pulses in a cycle, but the limit max_pulses is {limits.max_pulses}"
    if limits.max_rabi is not None and (peak := sequence.peak_rabi()) > limits.max_rabi * (1 + 1e-9):
        return f"a peak Rabi rate of {in_mhz(peak)}, but the limit max_rabi is {in_mhz(limits.max_rabi)}"
    return None


def require_within(sequence: PulseSequence, limits: DriveLimits) -> None:
    if need := broken_limit(sequence, limits):
        raise InputError(f"The sequence {sequence.name!r} needs {need}.")


def in_mhz(omega: float) -> str:
    return f"{omega / 2e6 / math.pi:.4g} MHz"
