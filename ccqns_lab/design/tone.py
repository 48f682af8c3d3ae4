"""Tones: a nearly constant drive at Rabi rate ω, whose filter is one peak at ω."""

import math
from collections.abc import Iterable

import numpy as np

from ccqns_lab import caps
from ccqns_lab.arrays import Floats
from ccqns_lab.control.limits import DriveLimits
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.errors import InputError

_REPETITIONS = 10
_PULSES_PER_TURN = 4
_FEWEST_PULSES = 11
_MOST_TURNS = 32
# A cycle this many samples long sets the tone's frequency to 0.1%.
_FEWEST_SAMPLES = 500
_NANOSECOND = 1e-9


def tone_sequence(name: str, omega: float, duration: float, limits: DriveLimits) -> PulseSequence:
    """A periodic train of y pulses, about `duration` long, whose filter peaks at `omega`.

    A frequency that such a train cannot tell from zero gives free evolution.
    """
    if not (math.isfinite(omega) and omega >= 0 and math.isfinite(duration) and duration > 0):
        raise InputError(
            f"A tone needs a frequency from 0 and a positive duration, but has {omega:g} rad/s and {duration:g} s."
        )
    if omega * duration < math.pi:
        return PulseSequence(name, _on_grid(duration, limits))
    period = 2 * math.pi / omega
    wanted = max(
        min(duration / _REPETITIONS, _MOST_TURNS * period),
        min(duration / 3, _FEWEST_SAMPLES * limits.grid),
        min(duration, 8 * limits.min_width),
    )
    turns = round(wanted / period)
    if limits.max_pulses is not None:
        turns = min(turns, limits.max_pulses // _PULSES_PER_TURN)
    turns = max(turns, 1)
    cycle = _on_grid(turns * period, limits)
    repetitions = min(max(round(duration / cycle), 1), caps.REPETITIONS)
    return PulseSequence(name, cycle, repetitions, tone_pulses(turns, cycle, limits))


def tone_pulses(turns: int, cycle: float, limits: DriveLimits) -> tuple[Pulse, ...]:
    """Pulses that turn the qubit `turns` times in one cycle, at as even a rate as the limits allow."""
    if turns == 0:
        return ()
    omega = 2 * math.pi * turns / cycle
    most = limits.max_pulses or caps.PULSES_PER_CYCLE
    if 2 * turns > most:
        raise InputError(
            f"A tone at {_mhz(omega)} in a cycle of {cycle * 1e9:g} ns needs {2 * turns} pulses of area π, "
            f"but the limit max_pulses is {most}."
        )
    finest = _most_pulses(cycle, limits)
    count = max(_PULSES_PER_TURN * turns, _FEWEST_PULSES)
    lowest = math.inf
    # The drive starts and ends at zero. Stronger end pulses make up for that, or else narrower ones do.
    for spread in (1, 2, 4, 16):
        nodes = np.round(np.linspace(0, _samples(cycle, limits), min(spread * count, finest, most) + 2))
        for end_boost in (0.5, 0.25, 0.0):
            pulses = _overlapping(nodes * limits.grid, 2 * math.pi * turns, end_boost)
            if len(pulses) > most:
                continue
            if limits.max_rabi is None:
                return pulses
            peak = PulseSequence("tone", cycle, 1, pulses).peak_rabi()
            if peak <= limits.max_rabi:
                return pulses
            lowest = min(lowest, peak)
    if limits.max_rabi is None or math.isinf(lowest):
        raise InputError(f"A tone at {_mhz(omega)} needs more pulses than the limit max_pulses of {most}.")
    raise InputError(
        f"A tone at {_mhz(omega)} needs a peak Rabi rate of {_mhz(lowest)}, "
        f"but the limit max_rabi is {_mhz(limits.max_rabi)}."
    )


def limits_of(sequences: Iterable[PulseSequence]) -> DriveLimits:
    """The narrowest pulse, the strongest drive and the time grid that these sequences use."""
    driven = [sequence for sequence in sequences if any(pulse.area for pulse in sequence.pulses)]
    if not driven:
        return DriveLimits()
    pulses = [pulse for sequence in driven for pulse in sequence.pulses]
    min_width = min(pulse.width for pulse in pulses)
    times = np.array(
        [each.cycle for each in driven] + [t for each in pulses for t in (each.start, each.width)]
    )
    whole = np.round(times / _NANOSECOND)
    grid = min(_NANOSECOND, min_width / 10)
    if np.abs(times / _NANOSECOND - whole).max() < 1e-4:
        common = math.gcd(*map(int, whole)) * _NANOSECOND
        grid = common if common <= min_width / 2 else _NANOSECOND
    return DriveLimits(min_width=min_width, max_rabi=max(each.peak_rabi() for each in driven), grid=grid)


def narrowest_samples(limits: DriveLimits) -> int:
    """The width of the narrowest pulse that the grid and the limit allow, in samples."""
    return math.ceil(limits.min_width / limits.grid - 1e-6)


def _overlapping(nodes: Floats, total: float, end_boost: float) -> tuple[Pulse, ...]:
    """One pulse over each two steps between nodes. Cosine pulses that overlap by half add to a constant."""
    widths = nodes[2:] - nodes[:-2]
    areas = widths.copy()
    areas[[0, -1]] *= 1 + end_boost
    areas *= total / areas.sum()
    copies = np.ceil(areas / np.pi - 1e-12).astype(int)
    return tuple(
        pulse
        for start, area, width, count in zip(nodes, areas, widths, copies, strict=False)
        for pulse in [Pulse(start, area / count, width)] * count
    )


def _most_pulses(cycle: float, limits: DriveLimits) -> int:
    count = int(2 * _samples(cycle, limits) / max(narrowest_samples(limits), 2)) - 1
    if count < 1:
        raise InputError(
            f"A pulse must fit in the cycle of {cycle * 1e9:g} ns, "
            f"but the limit min_width is {limits.min_width * 1e9:g} ns."
        )
    return count


def _samples(time: float, limits: DriveLimits) -> int:
    return math.floor(time / limits.grid + 1e-6)


def _on_grid(time: float, limits: DriveLimits) -> float:
    return max(round(time / limits.grid), 1) * limits.grid


def _mhz(omega: float) -> str:
    return f"{omega / 2e6 / math.pi:.4g} MHz"
