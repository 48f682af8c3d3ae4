"""The timed Ramsey shots of `auto`: one half at the highest rate, and the other spread over the record."""

from typing import NamedTuple

from ccqns_lab.control.bounds import on_grid
from ccqns_lab.design.auto_policy import AutoPolicy
from ccqns_lab.inference.result import Result

_BLOCK, _PHASES = 8192, 4
# A block is stored at least this often, in seconds.
_LONGEST_BLOCK = 120.0
# Slow noise then turns the phase by 0.85 rad rms. More would show it better, until the phase is lost.
_WAIT = 0.6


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
    fastest, duration = wait + rep_delay, policy.options.record
    shots = min(policy.record_shots, int(duration / fastest))
    # Two rates are worth having only if they lie far apart.
    parts = [(shots, duration / max(shots, 1))]
    if duration > 8 * shots * fastest:
        parts = [(shots // 2, fastest), (shots // 2, duration / max(shots // 2, 1) - fastest)]
    blocks = []
    for count, period in parts:
        size = max(min(_BLOCK, int(_LONGEST_BLOCK / period)) // _PHASES, 1) * _PHASES
        whole, rest = divmod(count - count % _PHASES, size)
        blocks += [TimedBlock(wait, each, period) for each in [size] * whole + [rest] * bool(rest)]
    return blocks
