"""The trains of `auto`. All but `turns` are read as decays, so each has the closed-form filter of one."""

import math
from dataclasses import replace

import numpy as np

from ccqns_lab.control.bounds import on_grid, shortest_width
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_pulses
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits

PULSE_COUNTS = np.array([2, *(base << power for power in range(1, 11) for base in (2, 3))])
"""A few counts serve all trains, as each needs its own table of the filter."""
CLOSEST = 1.25
"""The least spacing of π pulses, in widths."""

# After an odd number of half turns, what one cycle picks up of the static noise the next takes back.
_TURNS_PER_CYCLE = 16.5
# Pulses that were moved to an instrument's grid still count as even within this share of their spacing.
_EVEN = 0.02


def free_train(name: str, duration: float, limits: DriveLimits) -> PulseSequence:
    return PulseSequence(name, on_grid(duration, limits))


def flip_train(name: str, pulses: int, spacing: float, limits: DriveLimits) -> PulseSequence:
    """CPMG as a cycle of one π pulse, so that the spacings are equal on any grid."""
    grid, width = limits.grid, shortest_width(math.pi, limits)
    gap = max(round((spacing - width) / grid), math.ceil((CLOSEST - 1) * width / grid))
    # An echo must be centred exactly. An even count undoes at its end what it gains at its start.
    gap += gap % 2 * (pulses % 2)
    return PulseSequence(name, width + gap * grid, pulses, (Pulse(gap // 2 * grid, math.pi, width),))


def lock_train(name: str, omega: float, duration: float, limits: DriveLimits) -> PulseSequence:
    """Raises InputError if the limits do not allow it."""
    cycle = on_grid(_TURNS_PER_CYCLE * math.tau / omega, limits)
    repetitions = 2 * max(round(duration / cycle / 2), 1)
    return PulseSequence(name, cycle, repetitions, spin_lock_pulses(_TURNS_PER_CYCLE, cycle, limits))


def as_point(sequence: PulseSequence) -> DecayPoint:
    """The decay that a train of `auto` measures. Its reading is left at 1."""
    kind, pulses, point = sequence.purpose.kind, sequence.pulses, DecayPoint(0, sequence.duration, 1.0)
    if sequence.phi_r or not sequence.drives_y_only or bool(pulses) == (kind in ("ramsey", "t1", "ground")):
        raise _changed(sequence)
    if kind == "lock":
        return replace(point, family="spin_lock", rabi=sum(pulse.area for pulse in pulses) / sequence.cycle)
    if not pulses:
        return replace(point, family="ramsey" if kind == "ramsey" else "t1")
    spacing, first = sequence.cycle / len(pulses), pulses[0]
    offsets = [(pulse.start + pulse.width / 2) / spacing - index - 0.5 for index, pulse in enumerate(pulses)]
    alike = all(
        abs(pulse.area - math.pi) < 1e-6 and math.isclose(pulse.width, first.width) for pulse in pulses
    )
    if not alike or np.ptp(offsets) > _EVEN or abs(offsets[0]) > 0.25:
        raise _changed(sequence)
    return replace(point, pulses=len(pulses) * sequence.repetitions, pulse_width=first.width)


def _changed(sequence: PulseSequence) -> InputError:
    return InputError(
        f"A sequence with a name like {sequence.name!r} must be as `auto` made it, but this one is not. "
        "Give it another name, and measure it in all settings."
    )
