"""What the parts of the speed benchmark share."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from ccqns_lab.core.parallel import usable_cores


class Row(NamedTuple):
    measure: str
    result: str
    target: str = ""
    met: bool = True


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of several runs."""
    return min(_timed(work)[0] for _ in range(repeats))


def spread_time(work: Callable[[], object], repeats: int = 1) -> float:
    """The time that work would take if it spread perfectly over the cores, which favours a serial peer."""
    return min(min(wall, busy / usable_cores()) for wall, busy in (_timed(work) for _ in range(repeats)))


def duration(seconds: float) -> str:
    step = min(max(-math.floor(math.log10(seconds) / 3), 0), 3)
    return f"{seconds * 1000**step:.3g} {('s', 'ms', 'µs', 'ns')[step]}"


def speed_up(measure: str, detail: str, factor: float, target: int = 0) -> Row:
    result = f"{detail}; {float(f'{factor:.2g}'):,g}× our time"
    return Row(measure, result, f"{target:,}×" if target else "", factor >= target)


def _timed(work: Callable[[], object]) -> tuple[float, float]:
    wall, busy = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - busy
