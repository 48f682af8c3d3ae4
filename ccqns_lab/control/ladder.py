"""The trains of `auto`. All but `turns` are read as decays, so each has the closed-form filter of one."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.control.bounds import on_grid, shortest_width
from ccqns_lab.control.purpose import purpose_of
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


XY8_PHASES = math.pi / 2 * np.array([0, 1, 0, 1, 1, 0, 1, 0])
"""They begin on y, which is the stored state's axis."""


@dataclass(frozen=True, kw_only=True)
class TriplePoint(DecayPoint):
    """CPMG whose every flip is π, −π, π. Its filter hardly changes, and the pulses lose three times as much.

    Attributes:
        pitch: From the start of one of the three pulses to that of the next, in seconds.
    """

    pitch: float
    pulses_per_flip = 3


def free_train(name: str, duration: float, limits: DriveLimits) -> PulseSequence:
    return PulseSequence(name, on_grid(duration, limits))


def flip_train(name: str, pulses: int, spacing: float, limits: DriveLimits) -> PulseSequence:
    """Flips of the kind that the name records, in the shortest cycle, so that the spacings are equal."""
    grid, width, kind = limits.grid, shortest_width(math.pi, limits), purpose_of(name).kind
    width *= 2 if kind == "wide" else 1
    signs = (1, -1, 1) if kind == "triple" else (1,)
    span = len(signs) * width
    gap = max(round((spacing - span) / grid), math.ceil((CLOSEST - 1) * width / grid))
    # An echo must be centred exactly. An even count undoes at its end what it gains at its start.
    gap += gap % 2 * (pulses % 2)
    phases, spacing = XY8_PHASES if kind == "xy" else [0.0], span + gap * grid
    cycle = tuple(
        Pulse(flip * spacing + gap // 2 * grid + place * width, sign * math.pi, width, phase)
        for flip, phase in enumerate(phases)
        for place, sign in enumerate(signs)
    )
    return PulseSequence(name, len(phases) * spacing, pulses // len(phases), cycle)


def lock_train(name: str, omega: float, duration: float, limits: DriveLimits) -> PulseSequence:
    """Raises InputError if the limits do not allow it."""
    cycle = on_grid(_TURNS_PER_CYCLE * math.tau / omega, limits)
    repetitions = 2 * max(round(duration / cycle / 2), 1)
    return PulseSequence(name, cycle, repetitions, spin_lock_pulses(_TURNS_PER_CYCLE, cycle, limits))


def as_point(sequence: PulseSequence) -> DecayPoint:
    """The decay that a train of `auto` measures. Its reading is left at 1."""
    kind, pulses, point = sequence.purpose.kind, sequence.pulses, DecayPoint(0, sequence.duration, 1.0)
    is_free = kind in ("ramsey", "t1", "ground")
    if sequence.phi_r or not (sequence.drives_y_only or kind == "xy") or bool(pulses) == is_free:
        raise _changed(sequence)
    if kind == "lock":
        return replace(point, family="spin_lock", rabi=sum(pulse.area for pulse in pulses) / sequence.cycle)
    if not pulses:
        return replace(point, family="ramsey" if kind == "ramsey" else "t1")
    flips, width = pulses[1::3] if kind == "triple" else pulses, pulses[0].width
    spacing, turns = sequence.cycle / max(len(flips), 1), [p.area * cmath.exp(1j * p.phase) for p in pulses]
    offsets = [(pulse.start + width / 2) / spacing - index - 0.5 for index, pulse in enumerate(flips)]
    wanted = {"triple": [1, -1, 1], "xy": np.exp(1j * XY8_PHASES)}.get(kind or "", [1] * len(pulses))
    alike = len(turns) == len(wanted) and np.abs(np.array(turns) / math.pi - wanted).max() < 1e-6
    if not (alike and all(math.isclose(pulse.width, width) for pulse in pulses)):
        raise _changed(sequence)
    if np.ptp(offsets) > _EVEN or abs(offsets[0]) > 0.25:
        raise _changed(sequence)
    point = replace(point, pulses=len(flips) * sequence.repetitions, pulse_width=width)
    if kind == "triple":
        return TriplePoint(**vars(point), pitch=(pulses[2].start - pulses[0].start) / 2)
    return replace(point, family="xy8") if kind == "xy" else point


def _changed(sequence: PulseSequence) -> InputError:
    return InputError(
        f"A sequence with a name like {sequence.name!r} must be as `auto` made it, but this one is not. "
        "Give it another name, and measure it in all settings."
    )
