"""Spin locks: a nearly constant drive at Rabi rate ω, whose filter is one peak at ω."""

import math
from collections.abc import Iterable
from itertools import product

import numpy as np

from ccqns_lab.control.bounds import (
    broken_limit,
    even_nodes,
    in_mhz,
    narrowest_samples,
    on_grid,
    shortest_width,
    stacked,
)
from ccqns_lab.control.pairs import single_trains
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits

_REPETITIONS = 10
_PULSES_PER_TURN = 4
_FEWEST_PULSES = 11
_MOST_TURNS = 32
# A cycle this many samples long sets the spin lock's frequency to 0.1%.
_FEWEST_SAMPLES = 500
_NANOSECOND = 1e-9
# A spin lock keeps its Rabi rate to the first share for the second share of the time. Cosine pulses cannot.
_STEADY, _MOSTLY = 0.15, 0.6


def spin_lock_sequence(name: str, omega: float, duration: float, limits: DriveLimits) -> PulseSequence:
    """A periodic train of y pulses, about `duration` long, whose filter peaks at `omega`.

    A frequency that such a train cannot tell from zero gives free evolution.
    """
    if not (math.isfinite(omega) and omega >= 0 and math.isfinite(duration) and duration > 0):
        raise InputError(
            "A spin lock needs a frequency from 0 and a positive duration, "
            f"but has {omega:g} rad/s and {duration:g} s."
        )
    if omega * duration < math.pi:
        return PulseSequence(name, on_grid(duration, limits))
    period = 2 * math.pi / omega
    wanted = max(
        min(duration / _REPETITIONS, _MOST_TURNS * period),
        min(duration / 3, _FEWEST_SAMPLES * limits.grid),
        min(duration, 8 * narrowest_samples(limits) * limits.grid),
    )
    turns = round(wanted / period)
    if limits.max_pulses is not None:
        turns = min(turns, limits.max_pulses // _PULSES_PER_TURN)
    turns = max(turns, 1)
    cycle = on_grid(turns * period, limits)
    repetitions = min(max(round(duration / cycle), 1), caps.REPETITIONS)
    return PulseSequence(name, cycle, repetitions, spin_lock_pulses(turns, cycle, limits))


def spin_lock_pulses(turns: float, cycle: float, limits: DriveLimits) -> tuple[Pulse, ...]:
    """Pulses that turn the qubit `turns` times in one cycle, at as even a rate as the limits allow."""
    most = limits.max_pulses or caps.PULSES_PER_CYCLE
    what = f"A spin lock at {in_mhz(2 * math.pi * turns / cycle)} in a cycle of {cycle * 1e9:g} ns"
    if 2 * turns > most:
        raise InputError(f"{what} needs {2 * turns:g} pulses of area π, but the limit max_pulses is {most}.")
    if limits.one_pulse:
        return _quarter_turns(turns, cycle, limits, what)
    count = max(round(_PULSES_PER_TURN * turns), _FEWEST_PULSES)
    # The drive starts and ends at zero. Stronger end pulses make up for that, or else narrower ones do.
    for spread, end_boost in product((1, 2, 4, 16), (0.5, 0.25, 0.0)):
        nodes = even_nodes(cycle, min(spread * count, most), limits)
        widths = nodes[2:] - nodes[:-2]
        # Rounding to the grid must not take an area past π where pulses are scarce.
        areas = widths.copy() if len(widths) > 2.5 * turns else np.ones_like(widths)
        areas[[0, -1]] *= 1 + end_boost
        pulses = stacked(nodes[:-2], areas * (2 * math.pi * turns / areas.sum()), widths)
        if (need := broken_limit(PulseSequence("spin lock", cycle, 1, pulses), limits)) is None:
            return pulses
    raise InputError(f"{what} needs {need}.")


def _quarter_turns(turns: float, cycle: float, limits: DriveLimits, what: str) -> tuple[Pulse, ...]:
    """They act as a spin lock with 8/π² of its weight. The rest lies at its odd harmonics."""
    count, width = round(4 * turns), shortest_width(math.pi / 2, limits)
    if count * (width + limits.grid) > cycle or count > (limits.max_pulses or count):
        raise InputError(
            f"{what} needs {count} quarter turns, but the limits allow fewer of {width * 1e9:g} ns."
        )
    starts = np.round(((np.arange(count) + 0.5) * cycle / max(count, 1) - width / 2) / limits.grid)
    return tuple(Pulse(start * limits.grid, math.pi / 2, width) for start in starts)


def is_steady(rabi: Floats, lengths: Floats) -> bool:
    """Whether a drive with these Rabi rates, each for so long, counts as a spin lock and not as pulses."""
    usual = np.quantile(rabi, 0.5, weights=lengths, method="inverted_cdf")
    return bool(lengths[np.abs(rabi - usual) < _STEADY * usual].sum() > _MOSTLY * lengths.sum())


def limits_of(sequences: Iterable[PulseSequence]) -> DriveLimits:
    """The limits that these sequences keep to: their narrowest pulse, strongest drive and time grid."""
    driven = [
        sequence for sequence in single_trains(sequences) if any(pulse.area for pulse in sequence.pulses)
    ]
    if not driven:
        return DriveLimits()
    pulses = [pulse for sequence in driven for pulse in sequence.pulses]
    min_width = min(pulse.width for pulse in pulses)
    times = np.array(
        [each.cycle for each in driven] + [t for pulse in pulses for t in (pulse.start, pulse.width)]
    )
    whole = np.round(times / _NANOSECOND)
    grid = min(_NANOSECOND, min_width / 10)
    if np.abs(times / _NANOSECOND - whole).max() < 1e-4:
        common = math.gcd(*map(int, whole)) * _NANOSECOND
        grid = common if common <= min_width / 2 else _NANOSECOND
    alike = all(
        math.isclose(p.area, math.pi / 2, rel_tol=1e-6) and math.isclose(p.width, min_width) for p in pulses
    )
    peak = max(each.peak_rabi() for each in driven)
    return DriveLimits(
        min_width=min_width, max_rabi=peak, grid=grid, one_pulse=alike and peak < 1.001 * math.pi / min_width
    )
