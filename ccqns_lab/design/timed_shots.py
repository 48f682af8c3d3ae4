"""The timed Ramsey shots of `auto`: one half at the highest rate, and the other spread over the record."""

import math
from contextlib import suppress
from typing import NamedTuple

from ccqns_lab.control.bounds import on_grid
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.design.auto_policy import AutoPolicy
from ccqns_lab.results.result import Result

_BLOCK, _PHASES = 8192, 4
# A block is stored at least this often, in seconds.
_LONGEST_BLOCK = 120.0
# Slow noise then turns the phase by 0.85 rad rms. More would show it better, until the phase is lost.
_WAIT = 0.6
# ZZ leaves cos(ζ·wait/2) of each fringe, which at this ζ·wait is 0.88.
_ZZ_ANGLE, _PAIR_SHOTS = 1.0, 1 << 18


class TimedBlock(NamedTuple):
    """So many Ramsey shots with this wait, one in each period. Times are in seconds."""

    wait: float
    shots: int
    period: float


def timed_blocks(policy: AutoPolicy, result: Result, rep_delay: float) -> list[TimedBlock]:
    """They last for `options.record`, and are none if T2* is not known or the shots could show nothing."""
    if "t2_star_s" not in result.estimates:
        return []
    wait = on_grid(_WAIT * result.estimates["t2_star_s"].value, policy.limits)
    return _blocks(wait, policy.record_shots, policy.options.record, rep_delay, _PHASES)


def pair_blocks(result: Result, limits: DriveLimits, duration: float, rep_delay: float) -> list[TimedBlock]:
    """For both qubits at once. The wait suits the shorter T2*, and ZZ must not take the fringe away."""
    if "zz_hz" not in result.estimates:
        return []
    longest = [_ZZ_ANGLE / (2 * math.pi * abs(result.estimates["zz_hz"].value) + 1e-300)]
    for qubit in result.qubits:
        with suppress(InputError):
            longest += [_WAIT * qubit.model.t2(0).value] if qubit.model else []
    if len(longest) == 1:
        return []
    return _blocks(on_grid(min(longest), limits), _PAIR_SHOTS, duration, rep_delay, 2 * _PHASES)


def _blocks(wait: float, most: int, duration: float, rep_delay: float, phases: int) -> list[TimedBlock]:
    fastest = wait + rep_delay
    shots = min(most, int(duration / fastest))
    # Two rates are worth having only if they lie far apart.
    parts = [(shots, duration / max(shots, 1))]
    if duration > 8 * shots * fastest:
        parts = [(shots // 2, fastest), (shots // 2, duration / max(shots // 2, 1) - fastest)]
    blocks = []
    for count, period in parts:
        size = max(min(_BLOCK, int(_LONGEST_BLOCK / period)) // phases, 1) * phases
        whole, rest = divmod(count - count % phases, size)
        blocks += [TimedBlock(wait, each, period) for each in [size] * whole + [rest] * bool(rest)]
    return blocks
