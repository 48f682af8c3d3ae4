"""Trains that tell the channels apart, each with its filter at a chosen frequency.

Pulses about y move the noise on x and z to the filter's frequency and leave that on y at 0. π pulses keep x
and z apart, in the decays of z and of x. A spin lock mixes them, but shows lines between the filters. A
rotary echo moves the drive's noise there, and all other noise to its Rabi rate or to 0.
"""

import math
from dataclasses import replace

import numpy as np

from ccqns_lab.control.bounds import require_within, shortest_width
from ccqns_lab.control.channels import Channel
from ccqns_lab.control.families import standard_sequence
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits

PHASES = {"y": 0.0, "x": math.pi / 2, "xy": math.pi / 4}
# A cycle this many samples long sets a filter's frequency to 0.2%.
_FEWEST_SAMPLES = 250


def about(axis: str, sequence: PulseSequence) -> PulseSequence:
    """A train of y pulses, turned about z so that it drives this axis."""
    pulses = tuple(replace(pulse, phase=pulse.phase + PHASES[axis]) for pulse in sequence.pulses)
    return replace(sequence, pulses=pulses)


def flips(family: str, order: int, cycle: float, repetitions: int, limits: DriveLimits) -> PulseSequence:
    """A standard train of π pulses. Under the limit `one_pulse` each is two quarter turns."""
    if not limits.one_pulse:
        return standard_sequence(family, cycle=cycle, order=order, repetitions=repetitions, limits=limits)
    width = shortest_width(math.pi / 2, limits)
    wide = replace(limits, one_pulse=False, min_width=2 * width)
    whole = flips(family, order, cycle, repetitions, wide)
    halves = (Pulse(p.start + k * width, math.pi / 2, width, p.phase) for p in whole.pulses for k in (0, 1))
    require_within(sequence := replace(whole, pulses=tuple(halves)), limits)
    return sequence


def rotary_echo(periods: int, cycle: float, repetitions: int, limits: DriveLimits) -> PulseSequence:
    """The strongest drive about y, reversed twice in each period. No static amplitude error shows in it."""
    width, half = shortest_width(math.pi / 2, limits), cycle / (2 * periods)
    # Cosine pulses that overlap by half add up to their own peak.
    step = width if limits.one_pulse else math.ceil(width / limits.grid / 2 - 1e-6) * limits.grid
    room, most = half - (half % limits.grid > 1e-6 * limits.grid) * limits.grid, limits.max_pulses
    count = min(int((room - width) / step + 1 + 1e-6), (most or caps.PULSES_PER_CYCLE) // (2 * periods))
    if count < 1:
        raise InputError(
            f"A rotary echo must fit {2 * periods} pulses in the cycle of {cycle * 1e9:g} ns, "
            f"but the limits allow fewer of {width * 1e9:g} ns."
        )
    firsts = np.round(
        ((np.arange(2 * periods) + 0.5) * half - ((count - 1) * step + width) / 2) / limits.grid
    )
    pulses = (
        Pulse(first * limits.grid + k * step, math.pi / 2, width, math.pi * (index % 2))
        for index, first in enumerate(firsts)
        for k in range(count)
    )
    return PulseSequence("rotary", cycle, repetitions, tuple(pulses))


def probe_of(
    channel: Channel, name: str, omega: float, duration: float, limits: DriveLimits
) -> PulseSequence:
    """A train of about this duration that shows whether the noise at `omega` lies on this channel."""
    period = math.tau / max(omega, math.tau / duration)
    periods = max(min(math.ceil(_FEWEST_SAMPLES * limits.grid / period), int(duration / period)), 1)
    cycle = max(round(periods * period / limits.grid), 1) * limits.grid
    repetitions = min(max(round(duration / cycle), 1), caps.REPETITIONS)
    if channel.axis is None:
        return replace(rotary_echo(periods, cycle, repetitions, limits), name=name)
    train = flips("cpmg", 2 * periods, cycle, repetitions, limits)
    return replace(about("x" if channel.name == "y" else "y", train), name=name)
