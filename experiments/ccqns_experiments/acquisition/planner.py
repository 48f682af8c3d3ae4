"""Rounds within a cap on qubit time, and forecasts of that time.

The policies know only shots. So `auto` is given the budget of shots that the time left will buy, anew before
each round, and any round that would still take too long is scaled down.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ccqns_experiments.acquisition.capabilities import stated_error, stated_t2
from ccqns_experiments.acquisition.cost import Allowance, Cost, in_seconds
from ccqns_experiments.acquisition.jobs import Order, jobs_for
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.acquisition.observer import Forecast
from ccqns_experiments.acquisition.schedule import Batch, in_round_numbers
from ccqns_lab.control.requests import Request, required_settings, shots_of_round
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.design.auto_policy import FEWEST_SHOTS, USUAL_SHOTS, AutoPolicy, first_requests

# The mean train of `auto`, as a share of the echo's T2. Default runs on fake_torino and fake_miami, which
# IBM's calibrations describe, have 0.6 and 0.5.
_MEAN_LENGTH = 0.55
# `auto` usually has so many rounds of survey, and then so many from the coarse ladder on.
_SURVEY_ROUNDS, _FITTED_ROUNDS = 2, 4
# Shares of a cap: the most for timed shots, and for a backend's own tests before its first job.
_RECORD_SHARE, _SETUP_SHARE = 0.25, 0.1
# A first round that is scaled down leaves the rest of the time to the rounds that follow it.
_FIRST_SHARE = 0.8
# A round of `auto` may always take this share of the time left, as a survey's few shots can be long ones.
_ANY_ROUND_SHARE = 0.25
# With fewer shots a setting, the errors of a fixed protocol's rows are no longer Gaussian.
_FEWEST_A_SETTING = 100


class Planner:
    """For one qubit or pair. `peers` are the planners of all that share its circuits, itself included."""

    def __init__(
        self, journal: Journal, meter: Meter, options: AnalysisOptions, passes: int, allowance: Allowance
    ) -> None:
        self.journal, self.meter, self.passes, self.allowance = journal, meter, passes, allowance
        self._asked = options
        self.peers: Sequence[Planner] = [self]
        self._remarks: list[str] = []
        self._length = _MEAN_LENGTH * (stated_t2(meter.backend, meter.qubit) or 0.0)

    @property
    def qubits(self) -> list[int]:
        """Those of the whole run."""
        return [qubit for peer in self.peers for qubit in peer.meter.qubits]

    @property
    def is_auto(self) -> bool:
        return bool(self.journal.rounds[0][0].sequence.purpose.kind)

    @property
    def uncapped(self) -> AnalysisOptions:
        """The options that were asked for. Only the record is cut, as each qubit takes its own in turn."""
        most = _RECORD_SHARE * (self.allowance.cap or math.inf) / len(self.peers)
        return replace(self._asked, record=min(self._asked.record, most))

    @property
    def record_left(self) -> float:
        """The seconds of timed shots that are still to come."""
        if not (self.meter.keeps_time and (self._asked.target == "cross" or self.is_auto)):
            return 0.0
        taken = sum(float(block.times[-1] - block.times[0]) for block in self.journal.blocks)
        return max(self.uncapped.record - taken, 0.0)

    @property
    def setup_seconds(self) -> float:
        """At most what the backend will take for itself before its first job."""
        return self._setup_under(self.allowance.cap or math.inf)

    def _setup_under(self, cap: float) -> float:
        return self.meter.setup_seconds(_SETUP_SHARE * cap, self.qubits)

    def policy(self, options: AnalysisOptions) -> AutoPolicy:
        sequences = self.journal.sequences
        limits = options.limits or limits_of(sequences)
        return AutoPolicy(sequences, Measurements(self.journal.corrected_rows), options, limits)

    def options(self) -> AnalysisOptions:
        """For the next analysis. `auto` gets no more shots than the time left will buy."""
        options = self.uncapped
        if self.allowance.cap is None or not self.is_auto:
            return options
        policy = self._refreshed(options)
        affordable = int(self._seconds_for_shots() / self._of_shot)
        if affordable >= self._wanted(policy):
            return options
        return self.with_shots_left(affordable)

    def with_shots_left(self, shots: int) -> AnalysisOptions:
        """The options under which `auto` has so many shots left for its trains."""
        total = sum(row.shots for row in self.journal.rows) + shots
        options = replace(self.uncapped, total_shots=max(total, FEWEST_SHOTS))
        return replace(options, total_shots=max(total + self.policy(options).record_shots, FEWEST_SHOTS))

    def fit_first_round(self) -> None:
        """Scale the journal's only round to the cap, or raise InputError with the time that it needs."""
        if self.allowance.cap is None:
            return
        (requests,), left = self.journal.rounds, self._seconds_left
        if self.is_auto:
            if self._seconds_for_shots() < FEWEST_SHOTS * self._of_shot:
                self._refuse(
                    f"`auto` needs at least {FEWEST_SHOTS:,} shots",
                    FEWEST_SHOTS * self._of_shot + self._loading_to_come,
                )
            self.journal.begin_anew(self.meter.playable(first_requests(self.options())))
            return
        if (needed := self._cost(requests).total) <= left:
            return
        fewest = min(request.shots for request in requests)
        if not self.allowance.may_scale:
            self._refuse("Its first round has the shots that were given", needed)
        scaled = self._scaled(requests, left * (_FIRST_SHARE if self._asked.budget else 1))
        if not _is_enough(scaled, requests):
            scaled = self._scaled(requests, left)
        if not _is_enough(scaled, requests):
            share = min(_FEWEST_A_SETTING / fewest, 1)
            least = self._cost([replace(own, shots=math.ceil(own.shots * share)) for own in requests]).total
            self._refuse(
                f"Its first round takes {in_seconds(needed)} in full, and needs "
                f"{min(_FEWEST_A_SETTING, fewest)} shots a setting",
                least,
            )
        self.journal.begin_anew(scaled)
        self._remarks.append(
            f"To fit it, {fewest:,} shots a setting became {min(request.shots for request in scaled):,}. "
            f"In full they would take {in_seconds(needed)}."
        )

    def affordable(self, requests: Sequence[Request], options: AnalysisOptions) -> list[Request]:
        """A later round with the shots that there is time for. Empty if those are too few."""
        if self.allowance.cap is None:
            return list(requests)
        if self.allowance.is_exhausted:
            return []
        if not self.is_auto:
            scaled = self._scaled(requests, self._seconds_left)
            return scaled if _is_enough(scaled, requests) else []
        # Trains that are longer than foreseen must not take the time of the rounds after them.
        share = min(max(shots_of_round(requests) / (self.policy(options).left or 1), _ANY_ROUND_SHARE), 1)
        return self._scaled(requests, share * self._seconds_for_shots() + self.meter.timing.loading)

    def forecast(self, owed: Sequence[Sequence[Batch]]) -> Forecast:
        """With these visits left of the round at hand."""
        shots = sum(batch.shots * len(batch.settings) for visit in owed for batch in visit)
        now, later = self._cost_of(owed), Cost(self.record_left)
        may_add, may_take, remarks, self._remarks = 0, 0.0, self._remarks, []
        if not self.is_auto:
            added = sum(sequence.purpose.role == "adaptive" for sequence in self.journal.sequences)
            may_add, last = max(self._asked.budget - added, 0), self.journal.rounds[-1]
            # Under a cap they get what is left, which the forecast states already.
            if self.allowance.cap is None:
                may_take = may_add * self._cost(last).playing / len(last)
        elif rounds := self._rounds_to_come:
            playing = max(self._wanted(self._refreshed(self.uncapped)) - shots, 0) * self._of_shot
            loading = rounds * self.meter.timing.loading
            room = max(self.allowance.left_for_trains - now.total - loading, 0)
            later = Cost(later.playing + min(playing, room), loading)
        unknown = self.is_auto and bool(self._rounds_to_come) and not self._length
        cap, spent = self.allowance.cap, self.allowance.spent
        has_room = now.total + later.total < 0.99 * self.allowance.left
        if shots and self.setup_seconds:
            remarks.append(f"Checking the set-up first adds up to {in_seconds(self.setup_seconds)}.")
        if self.meter.lacks_rep_delay:
            unknown = True
            remarks.append("The wait between shots is not known yet, and is left out.")
        return Forecast(
            shots,
            now,
            later,
            spent,
            cap,
            unknown and (has_room or self.meter.lacks_rep_delay),
            may_add,
            tuple(remarks),
            may_take,
        )

    @property
    def _seconds_left(self) -> float:
        return max(self.allowance.left_for_trains - self.setup_seconds, 0.0)

    def _seconds_for_shots(self) -> float:
        """What is left for `auto` once the jobs to come have been loaded."""
        return max(self._seconds_left - self._loading_to_come, 0.0)

    @property
    def _loading_to_come(self) -> float:
        return max(self._rounds_to_come + (not self.journal.rows), 1) * self.meter.timing.loading

    @property
    def _rounds_to_come(self) -> int:
        """Of `auto`, after those in the journal."""
        if (ladder := self._ladder_round) is None:
            return max(_SURVEY_ROUNDS - len(self.journal.rounds), 0) + _FITTED_ROUNDS
        return max(ladder + _FITTED_ROUNDS - len(self.journal.rounds), 0)

    @property
    def _ladder_round(self) -> int | None:
        for number, requests in enumerate(self.journal.rounds):
            if any(request.sequence.purpose.kind == "cpmg" for request in requests):
                return number
        return None

    @property
    def _of_shot(self) -> float:
        """The seconds that a shot of `auto` is expected to take. Qubits wait for the slowest."""
        return max(self.meter.timing.of_shot(None) + max(peer._length for peer in self.peers), 1e-9)

    def _refreshed(self, options: AnalysisOptions) -> AutoPolicy:
        """The policy. What the run has shown so far renews the length that trains are expected to have."""
        policy, ladder, last = self.policy(options), self._ladder_round, self.journal.rounds[-1]
        if ladder is not None and len(self.journal.rounds) > ladder + 1:
            shots = [own.shots * len(required_settings("psd", own.sequence)) for own in last]
            lengths = (count * own.sequence.duration for count, own in zip(shots, last, strict=True))
            self._length = sum(lengths) / shots_of_round(last)
        elif self.journal.rows and (echo := policy.look.t2_echo).time:
            self._length = _MEAN_LENGTH * echo.time
        return policy

    def _wanted(self, policy: AutoPolicy) -> int:
        """The shots that `auto` would still take for its trains, if there were no cap."""
        error = stated_error(self.meter.backend, "measure", self.meter.qubit)
        if self.journal.rows or policy.options.total_shots or not error:
            return policy.left
        return round(policy.left / policy.total * USUAL_SHOTS / (1 - 2 * error) ** 2)

    def _cost(self, requests: Sequence[Request]) -> Cost:
        return self._cost_of(self.meter.visits(requests, self._asked.target, self.passes))

    def _cost_of(self, visits: Sequence[Sequence[Batch]]) -> Cost:
        orders = (Order(self.meter, visit, self.journal) for visit in visits)
        return Cost.sum(job.cost for order in orders for job in jobs_for([order]))

    def _scaled(self, requests: Sequence[Request], seconds: float) -> list[Request]:
        """With one share of their shots, so that they take at most so long. Those with none left go."""
        scaled, share = list(requests), 1.0
        while scaled and (cost := self._cost(scaled)).total > seconds:
            room = seconds - self.meter.timing.loading
            share *= min(max(room, 0) / cost.playing, 0.99)
            scaled = [replace(own, shots=shots) for own in requests if (shots := int(own.shots * share))]
            scaled = in_round_numbers(scaled) if scaled and self.meter.gates else scaled
        return scaled

    def _refuse(self, need: str, seconds: float) -> None:
        """The trains need so many seconds. What is set aside for other things grows with the cap."""
        records, cap = self._asked.record * len(self.peers) * bool(self.record_left), seconds
        for _ in range(30):
            cap = seconds + min(records, _RECORD_SHARE * cap) + self._setup_under(cap)
        least = in_seconds(cap * (1 + 1e-9), at_least=True)
        raise InputError(
            f"The cap on qubit time must be at least {least} for this run, but "
            f"is {in_seconds(self.allowance.cap or 0)}. {need}."
        )


def _is_enough(scaled: Sequence[Request], asked: Sequence[Request]) -> bool:
    return len(scaled) == len(asked) and all(
        new.shots >= min(_FEWEST_A_SETTING, old.shots) for new, old in zip(scaled, asked, strict=True)
    )
