"""The monitor's loop: plan a point, measure it, store it, and tell of what it shows."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_experiments.acquisition.capabilities import is_from, is_simulated, within
from ccqns_experiments.acquisition.cost import Allowance, Cost, in_seconds
from ccqns_experiments.acquisition.jobs import Order, fetch_queued, jobs_for, measure_together
from ccqns_experiments.acquisition.journal import Journal, SubmittedJob
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.observer import Observer
from ccqns_experiments.acquisition.schedule import Batch
from ccqns_experiments.report.series import jump_in_words, write_series_report
from ccqns_experiments.storage.logbook import Logbook, Stamp
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.measurements import REFERENCE, Count, Setting
from ccqns_lab.core.options import DriveLimits, tighter_limits
from ccqns_lab.core.records import Estimate
from ccqns_lab.core.series import Event
from ccqns_lab.design.tracking import Reading, Tracker, band_key
from ccqns_lab.results.result import Status
from ccqns_lab.results.series import SeriesResult
from ccqns_lab.targets.history import History

LOG = logging.getLogger("ccqns.monitor")

_FEWEST_SHOTS = 50
# The page is renewed after so many seconds, or later if drawing would take more than this share of the time.
_PAGE_SECONDS, _PAGE_SHARE = 30.0, 0.05
# So many points without contrast end a monitor that never had any, and are told of in one that had.
_BLIND_POINTS = 6
# A backend's own checks get at most this share of the time.
_SETUP_SHARE = 0.1
_BAND_TOLERANCE = 0.05


@dataclass(frozen=True)
class Watchlist:
    """What a monitor follows. It stays the same over all its sessions."""

    t1: bool = True
    frequency: bool = True
    bands_hz: Sequence[float] = ()
    shots: int | None = None
    interval_s: float = 0.0
    max_duration: float | None = None

    def __post_init__(self) -> None:
        vars(self)["bands_hz"] = bands = [float(hertz) for hertz in self.bands_hz]
        if not all(0 < hertz < math.inf for hertz in bands) or len(set(map(band_key, bands))) < len(bands):
            raise InputError(f"The bands must be different positive frequencies, but are {bands}.")
        if not 0 <= self.interval_s < math.inf:
            raise InputError(f"The interval must be finite and not negative, but is {self.interval_s}.")
        if self.shots is not None:
            vars(self)["shots"] = require_whole("shots", self.shots, _FEWEST_SHOTS)

    def tracker(self, limits: DriveLimits | None) -> Tracker:
        limits = limits or DriveLimits()
        limits = tighter_limits(limits, replace(limits, max_duration=self.max_duration)) or limits
        return Tracker(limits, t1=self.t1, frequency=self.frequency, bands=self.bands_hz, shots=self.shots)


class _Point(Journal):
    """Passes one point's rows and jobs on as they come."""

    def __init__(self, rows: Callable[[Sequence[Count]], None], job: Callable[[SubmittedJob], None]) -> None:
        super().__init__()
        self._store_rows, self._store_job = rows, job

    def add_rows(self, rows: Sequence[Count]) -> None:
        self._store_rows(rows)
        super().add_rows(rows)

    def add_job(self, job: SubmittedJob) -> None:
        self._store_job(job)


class _Logged(Observer):
    def waiting(self, message: str) -> None:
        LOG.info(message)


class Monitor:
    """One session in a folder whose lock is held. Making it replays what the folder has.

    Args:
        setup: What identifies the qubit. A resumed monitor must have the same.
    """

    def __init__(
        self, meter: Meter, watchlist: Watchlist, allowance: Allowance, folder: Path, setup: Mapping[str, Any]
    ) -> None:
        self._meter, self._seed, self._allowance = meter, meter.seed, allowance
        self._interval, self._setup = watchlist.interval_s, {**setup, **asdict(watchlist)}
        self._played: dict[str, PulseSequence] = {}
        self._history = History(watchlist.tracker(meter.limits))
        self._tracker, self._is_simulated = self._history.tracker, is_simulated(meter.backend)
        meter.backend = within(meter.backend, meter.limits)
        for hertz in watchlist.bands_hz:
            self._require_playable(hertz)
        self._logbook, self._stamp = Logbook(folder, self._setup, time.time()), Stamp()
        self._fetch_queued()
        for stamp, readings in self._logbook.points():
            self._stamp = stamp
            self._logbook.add_values(stamp.at, *self._history.add(stamp.at, readings))
        allowance.spent = Cost(max(self._stamp.spent, allowance.spent.total))
        # The pauses between sessions count on the clock, and not as running time.
        since = 0.0 if self._is_simulated or not self._stamp.at else time.time() - self._logbook.start
        self._paused, self._began = (
            max(since - self._stamp.elapsed, 0.0),
            time.monotonic() - self._stamp.elapsed,
        )
        self._paused = max(self._paused, self._stamp.at - self._stamp.elapsed)

    def run(
        self,
        hours: float,
        on_event: Callable[[Event], object] | None = None,
        on_point: Callable[[float, Mapping[str, Estimate]], object] | None = None,
    ) -> SeriesResult:
        """Until all sessions together have run so long. `on_point` is given that share, and the values."""
        if not 0 < hours < math.inf:
            raise InputError(f"hours must be positive and finite, but is {hours!r}.")
        status: Status = "converged"
        seconds, page_due = 3600 * hours, time.monotonic() + _PAGE_SECONDS / 6
        self._allowance.require_consent(seconds - self._stamp.elapsed)
        try:
            self._set_up(seconds)
            while (start := self._next_start()) < seconds:
                if (readings := self._measure(start)) is None:
                    status = "budget_spent"
                    break
                values, events = self._history.add(self._stamp.at, readings)
                self._logbook.add_values(self._stamp.at, values, events)
                self._tell(events, on_event)
                if on_point:
                    on_point(self._stamp.elapsed / seconds, values)
                if (now := time.monotonic()) > page_due:
                    self._renew_page()
                    page_due = time.monotonic() + max(_PAGE_SECONDS, (time.monotonic() - now) / _PAGE_SHARE)
        except BaseException:
            self._renew_page(is_running=False)
            raise
        result = self._result(status)
        write_series_report(self._logbook.folder, result, self._setup)
        return result

    def _result(self, status: Status) -> SeriesResult:
        status = status if self._history.has_values or status != "converged" else "needs_more"
        return self._history.result(status, {"qubit_seconds": Estimate(self._stamp.spent, 0.0, "s")})

    def _renew_page(self, *, is_running: bool = True) -> None:
        """A page that cannot be written must not end the night."""
        try:
            refresh = _PAGE_SECONDS if is_running else None
            write_series_report(
                self._logbook.folder, self._result("needs_more"), self._setup, refresh=refresh
            )
        except OSError as error:
            LOG.warning("The page could not be renewed: %s.", error.strerror)

    def _tell(self, events: Sequence[Event], on_event: Callable[[Event], object] | None) -> None:
        for event in events:
            LOG.warning("At %s, %s.", in_seconds(event.at), jump_in_words(event))
            try:
                if on_event:
                    on_event(event)
            except Exception as error:
                LOG.warning("The callback failed, and the monitor goes on: %r.", error)
        if self._tracker.blind_points == _BLIND_POINTS:
            if not self._history.has_values:
                raise InputError(
                    "The readout must tell |0⟩ from |1⟩, but shows no contrast. Check it, and the π pulse."
                )
            LOG.warning("At %s, the readout has lost its contrast.", in_seconds(self._stamp.at))

    def _elapsed(self) -> float:
        """A function that only emulates a qubit may return before its shots could have been played."""
        return max(self._stamp.elapsed, 0.0 if self._is_simulated else time.monotonic() - self._began)

    def _next_start(self) -> float:
        if not (self._interval and self._tracker.points):
            return self._elapsed()
        return math.ceil(self._elapsed() / self._interval) * self._interval

    def _set_up(self, seconds: float) -> None:
        most, backend = _SETUP_SHARE * min(self._allowance.left, seconds), self._meter.backend
        if 0 < (needed := self._meter.setup_seconds(most, self._meter.qubits)) <= self._allowance.left:
            if report := backend.set_up(needed, self._meter.qubits, "psd"):
                LOG.info(report)
            self._allowance.charge(Cost(getattr(backend, "setup_took", needed)), [])

    def _measure(self, start: float) -> list[Reading] | None:
        """None if the cap has no room for the point."""
        meter, point, shots = self._meter, self._tracker.points, self._tracker.shots
        batches = [
            Batch(sequence and self._as_played(sequence), settings, shots, shots)
            for sequence, settings in self._tracker.plan(meter.timing.of_shot(None))
        ]
        durations = {batch.name: batch.sequence.duration if batch.sequence else 0.0 for batch in batches}
        # A function returns each setting by itself, which is then stored before the next is played.
        singles = [[replace(batch, settings=(own,))] for batch in batches for own in batch.settings]
        visits = singles if is_from(meter.backend, "ccqns_drivers.function") else [batches]
        cost = Cost.sum(job.cost for own in visits for job in jobs_for([Order(meter, own, Journal())]))
        if cost.total > self._allowance.left:
            if not point:
                raise InputError(
                    f"The cap must allow one point, which takes {in_seconds(cost.total, at_least=True)}, but "
                    f"leaves {in_seconds(self._allowance.left)}."
                )
            return None
        if self._interval and not self._is_simulated:
            time.sleep(max(start - self._elapsed(), 0))
        # A simulated qubit that drifts keeps time by its shots.
        period = getattr(meter.backend, "shot_period", None)
        length = period * shots * len(singles) if period else cost.playing
        readings = list[Reading]()

        def stamp() -> Stamp:
            end = max(start + length, self._elapsed())
            return Stamp(
                *(
                    round(own, 6)
                    for own in (self._paused + (start + end) / 2, end, self._allowance.spent.total)
                )
            )

        def store(rows: Sequence[Count]) -> None:
            self._stamp = stamp()
            self._logbook.add_counts(point, rows, durations, self._stamp)
            readings.extend(
                Reading(
                    row.sequence,
                    Setting(row.prepare, row.measure),
                    row.shots,
                    row.ones,
                    durations[row.sequence],
                )
                for row in rows
            )

        journal = _Point(store, lambda job: self._logbook.add_job(job, point, durations, stamp()))
        if period and (before := round(start / period)):
            journal.rows.append(Count(REFERENCE, "z+", "z", before, 0))
        if self._seed is not None:
            meter.seed = int(np.random.SeedSequence([self._seed, point]).generate_state(1)[0])
        for own in visits:
            measure_together([Order(meter, own, journal, _Logged())], self._allowance)
        return readings or None

    def _as_played(self, sequence: PulseSequence) -> PulseSequence:
        if sequence.name not in self._played:
            self._played[sequence.name] = self._meter.playable([Request(sequence, _FEWEST_SHOTS)])[0].sequence
        return self._played[sequence.name]

    def _require_playable(self, hertz: float) -> None:
        train = self._as_played(self._tracker.band_train(hertz, 0.0))
        if abs(train.duration * hertz - 1) > _BAND_TOLERANCE:
            raise InputError(
                f"A band must be within reach of the pulses, but the train nearest to {hertz:g} Hz has its "
                f"filter at {1 / train.duration:.4g} Hz."
            )
        if train.duration > self._tracker.longest:
            raise InputError(
                f"A band's period must fit in the longest wait of {self._tracker.longest:g} s, but that of "
                f"{hertz:g} Hz does not."
            )

    def _fetch_queued(self) -> None:
        if queued := self._logbook.queued():
            job, point, durations, stamp = queued
            journal = _Point(
                lambda rows: self._logbook.add_counts(point, rows, durations, stamp), lambda _: None
            )
            journal.last_job, self._allowance.spent = job, Cost(stamp.spent)
            fetch_queued([Order(self._meter, [], journal, _Logged())])
