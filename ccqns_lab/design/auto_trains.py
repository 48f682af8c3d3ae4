"""The trains that `auto` may ask for, within a drive's limits."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ccqns_lab.control.bounds import shortest_width
from ccqns_lab.control.ladder import CLOSEST, PULSE_COUNTS, flip_train, free_train, lock_train
from ccqns_lab.control.purpose import Purpose
from ccqns_lab.control.requests import Request, required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits

MAIN_BAND = 0.1
"""The top of the band that `auto` measures with full care, as a share of the peak Rabi rate."""

_LONGEST = 30.0  # Seconds.
# Above the main band the pulses fill much of a train, and their own errors would add up over more.
_MOST_DENSE_PULSES = 768
# XY8 cancels pulse errors to second order only, so over more pulses it would test the drive and not the
# noise.
_MOST_XY_PULSES = 256
# By the kind of train: how many π widths a flip lasts, and how many pulses a cycle holds.
_SPANS, _CYCLES = {"triple": 3, "wide": 2}, {"triple": 3, "xy": 8}


@dataclass(frozen=True)
class Trains:
    """Their names say only their kind. The policy numbers them."""

    limits: DriveLimits

    @property
    def width(self) -> float:
        """Of a π pulse."""
        return shortest_width(math.pi, self.limits)

    @property
    def longest(self) -> float:
        return self.limits.max_duration or _LONGEST

    def decays(self, kind: str, times: Iterable[float]) -> list[PulseSequence]:
        """Echoes, or free evolutions of some kind."""
        name, allowed = (
            Purpose("auto", kind=kind).name(1),
            sorted({min(time, self.longest - 2 * self.limits.grid) for time in times}),
        )
        if kind == "echo":
            return [flip_train(name, 1, each, self.limits) for each in allowed]
        return [free_train(name, each, self.limits) for each in allowed]

    def cpmg(self, kind: str, spacing: float, length: float) -> PulseSequence | None:
        """About this long, or None if its flips do not fit, or even two would last far longer."""
        span = _SPANS.get(kind, 1)
        if kind in _SPANS and spacing < (span + CLOSEST - 1) * self.width + self.limits.grid:
            return None
        allowed = PULSE_COUNTS[min(self.longest, 2 * length) >= PULSE_COUNTS * (spacing + self.limits.grid)]
        if 2.2 * spacing * MAIN_BAND < self.width * span:
            allowed = allowed[allowed <= _MOST_DENSE_PULSES]
        if kind == "xy":
            allowed = allowed[(allowed % 8 == 0) & (allowed <= _MOST_XY_PULSES)]
        if (kind == "wide" and self.limits.one_pulse) or _CYCLES.get(kind, 1) > (self.limits.max_pulses or 8):
            return None
        if not allowed.size:
            return None
        pulses = int(allowed[np.abs(np.log(allowed * spacing / length)).argmin()])
        return flip_train(Purpose("auto", kind=kind).name(1), pulses, spacing, self.limits)

    def lock(self, omega: float, length: float) -> PulseSequence | None:
        if not self.limits.one_pulse:
            with suppress(InputError):
                length = min(length, np.pi * _MOST_DENSE_PULSES / omega)
                return lock_train(Purpose("auto", kind="lock").name(1), omega, length, self.limits)
        return None


def evenly(trains: Sequence[PulseSequence], shots: float) -> list[Request]:
    """So many shots in all."""
    settings = sum(len(required_settings("psd", train)) for train in trains)
    return [Request(train, max(int(shots / settings), 1)) for train in trains]
