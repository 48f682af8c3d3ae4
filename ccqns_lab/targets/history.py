"""What a monitor has seen so far, in memory that does not grow."""

import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccqns_lab.core.coordinates import CLOCK
from ccqns_lab.core.records import Estimate
from ccqns_lab.core.series import Event, Trace, is_decay_time, natural
from ccqns_lab.design.tracking import Reading, Tracker
from ccqns_lab.fitting.changes import Watch
from ccqns_lab.results.result import Status
from ccqns_lab.results.series import SeriesResult
from ccqns_lab.targets.series import findings_of

_MOST_BINS, _MOST_EVENTS = 4096, 1000
# The first points search for their waits. If this share of the rest gives no value, those that do are biased.
_SEARCHING, _MANY_MISSING = 15, 0.1


class _Bins:
    """Weighted means of `size` values each. When all are full, neighbours are merged."""

    def __init__(self) -> None:
        self._sums, self.size, self.count = np.zeros((_MOST_BINS, 4)), 1, 0

    def add(self, at: float, value: float, stderr: float) -> None:
        if self.count == self.size * _MOST_BINS:
            merged = self._sums[::2] + self._sums[1::2]
            self._sums, self.size = np.vstack([merged, np.zeros_like(merged)]), 2 * self.size
        self._sums[self.count // self.size] += 1, at, stderr**-2, value * stderr**-2
        self.count += 1

    def trace(self, quantity: str) -> Trace:
        counts, times, weights, moments = self._sums[: self.count // self.size].T
        value = np.exp(moments / weights) if is_decay_time(quantity) else moments / weights
        return Trace(
            quantity, times / counts, value, weights**-0.5 * (value if is_decay_time(quantity) else 1)
        )


class History:
    """Takes each point's readings to its values, and to the jumps that it confirms."""

    def __init__(self, tracker: Tracker) -> None:
        self.tracker, self._calibrated, self._jumps = tracker, 0.0, Counter[str]()
        self._bins = {key: _Bins() for key in tracker.quantities}
        self._watches = {key: Watch(len(tracker.quantities)) for key in tracker.quantities}
        self._events: deque[Event] = deque(maxlen=_MOST_EVENTS)

    @property
    def has_values(self) -> bool:
        return any(bins.count for bins in self._bins.values())

    def add(self, at: float, readings: Sequence[Reading]) -> tuple[dict[str, Estimate], list[Event]]:
        values, events = self.tracker.update(readings), []
        # Values that were read under a calibration which no longer held must not pass for a jump.
        for watch in self._watches.values() if self.tracker.is_recalibrated else ():
            watch.forget(self._calibrated)
        if self.tracker.calibrated_at == self.tracker.points - 1:
            self._calibrated = at
        for key, own in values.items():
            level = math.log(own.value) if is_decay_time(key) else own.value
            error = own.stderr / own.value if is_decay_time(key) else own.stderr
            self._bins[key].add(at, level, error)
            if found := self._watches[key].add(at, level, error, error * self.tracker.common_share):
                events.append(
                    Event(found[0], key, natural(key, found[1].before), natural(key, found[1].after))
                )
        self._events += events
        self._jumps.update(event.quantity for event in events)
        return values, events

    def result(self, status: Status, totals: Mapping[str, Estimate]) -> SeriesResult:
        traces = [bins.trace(key) for key, bins in self._bins.items() if bins.count]
        findings = findings_of(traces, CLOCK, seeks_jumps=False)
        for index, course in enumerate(findings.courses):
            own = tuple(event for event in self._events if event.quantity == course.trace.quantity)
            findings.courses[index] = replace(course, events=own, changes=course.changes or bool(own))
        return SeriesResult(CLOCK, (findings,), status, warnings=tuple(self._cautions()), totals=totals)

    def _cautions(self) -> list[str]:
        points = self.tracker.points
        cautions = [
            f"{key} has a value at only {bins.count:,} of {points:,} points. At the others its signal was "
            "all gone or all there. Allow more time, more shots or longer waits."
            for key, bins in self._bins.items()
            if points - bins.count > _SEARCHING + _MANY_MISSING * points or not bins.count
        ]
        if (size := max(bins.size for bins in self._bins.values())) > 1:
            cautions.append(
                f"Plots, spreads and Allan deviations are of means of {size:,} points. series.csv has all."
            )
        if self._jumps.total() > _MOST_EVENTS:
            cautions.append(f"Only the last {_MOST_EVENTS:,} jumps are listed. events.csv has all.")
        return cautions
