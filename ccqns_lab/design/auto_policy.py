"""The policy of `auto`. It knows the drive's limits and a budget of shots, and nothing of the qubit.

Its stages follow from the names of the trains measured so far: a survey of the readout and the decay times, a
coarse ladder of CPMG trains, a scan for lines, and two rounds that go wherever they inform most. The last
three also measure each band in a second way. Where noise on x or y shows, the design of `axes` takes the
place of those two.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccqns_lab.control.ladder import CLOSEST, flip_train
from ccqns_lab.control.purpose import Purpose
from ccqns_lab.control.requests import Request, required_settings, shots_of_round
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Count, Measurements
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.design.auto_rounds import FittedRounds
from ccqns_lab.design.auto_trains import Trains, evenly
from ccqns_lab.design.axes import AXES_TRAINS
from ccqns_lab.design.policy import Budget
from ccqns_lab.fitting.search import Findings
from ccqns_lab.likelihoods.first_look import FirstLook
from ccqns_lab.results.verdict import Plan

USUAL_SHOTS = 10**6
"""The default budget, which is divided by the squared contrast."""
USUAL_RECORD = 1200.0
"""The default time for timed shots, in seconds. It shows the noise down to a few mHz."""
FEWEST_SHOTS = 5_000

_GOLDEN = (math.sqrt(5) - 1) / 2
# The survey's times grow by this factor, over which a phase can still be followed.
_STEP = math.sqrt(10)
_FIRST_REACH, _FIRST_WIDTHS, _STEPS_PER_ROUND = 30e-6, 100, 3
_FIRST_TURNS, _LATER_TURNS = (1, 2, 6, 18), (18, 54)
# The ladder's trains of π, −π, π: their spacings in π widths, and their counts of flips.
_TRIPLE_SPACINGS, _TRIPLE_FLIPS = (5, 10), (16, 128)
# Pulses that flip less than this share are no π pulses.
_LEAST_FLIPPED = 0.5
# Shots a setting, times the squared contrast: those wanted, and the fewest that still bracket a decay time.
_SURVEY_SHOTS, _ENOUGH_SHOTS = 100, 12
_MORE_SHOTS, _MOST_BLIND_SHOTS = 16, 20_000
# T1 is sought up to this many T2, where its waits would take about as long as all other trains.
_LONGEST_T1 = 1000

# In units of T2*. A signal that beats falls early, and returns late.
_RAMSEY_TIMES = np.array([0.07, 0.14, 0.25, 0.4, 0.7, 1.0, 1.5, 2.1, 2.8])

# Shares of the budget.
_SURVEY, _LADDER, _WITH_SCAN, _MOST_SCAN, _RECORD = 0.25, 0.05, 0.08, 0.42, 0.1
# For the cross-checks of each fitted round. Three such rounds give each octave a second value to about 7%.
_CHECKS = 0.06
_FEWEST_RECORD_SHOTS, _MOST_RECORD_SHOTS = 4096, 1 << 18

# Noise on x and y may bias the spectrum by about its share of an echo's decay. The first share is twice the
# error that `auto` aims at. In a fit that fails, any share that is told from 0 is a likely cause.
_FLIPPED, _FLIPPED_IF_REFUTED = 0.1, 0.01
_ACROSS = (
    "The ground state decays too, as under noise on x or y, and such noise may have passed for dephasing. "
    "The shots left or the limits did not allow for telling them apart. Try the target `axes`."
)
_DEAD_DRIVE = (
    "The pulses do little or nothing: a π pulse flips {:.0%} of the ground state. Check that the drive "
    "reaches the qubit, and calibrate its amplitude and its frequency."
)


def first_requests(options: AnalysisOptions) -> tuple[Request, ...]:
    """The first round of `auto`."""
    return AutoPolicy((), Measurements(()), options, options.limits or DriveLimits()).opening().requests


@dataclass(frozen=True, eq=False)
class AutoPolicy:
    """`recorded` is the number of timed shots that have been taken."""

    sequences: Sequence[PulseSequence]
    measurements: Measurements
    options: AnalysisOptions
    limits: DriveLimits
    recorded: int = 0

    def __post_init__(self) -> None:
        if (self.options.total_shots or FEWEST_SHOTS) < FEWEST_SHOTS:
            raise InputError(
                f"`auto` needs at least {FEWEST_SHOTS:,} shots, but has {self.options.total_shots:,}."
            )
        if self._trains.longest < 16 * self._trains.width:
            raise InputError(
                f"The longest train must hold 16 π pulses of {self._trains.width * 1e9:g} ns, "
                f"but may last only {self._trains.longest * 1e9:g} ns."
            )

    @cached_property
    def look(self) -> FirstLook:
        return FirstLook.at(self.sequences, self.measurements)

    @property
    def is_surveyed(self) -> bool:
        """Whether there are trains for a fit, so that `plan` takes over from `opening`."""
        return bool(self._rounds_with("cpmg"))

    @property
    def total(self) -> int:
        return self.options.total_shots or min(round(USUAL_SHOTS / self._contrast**2), caps.SHOTS)

    @property
    def record_shots(self) -> int:
        """Those set aside for timed shots. None if they could show nothing at this contrast."""
        shots = min(int(_RECORD * self.total), _MOST_RECORD_SHOTS)
        return shots if self.options.record and shots * self._contrast**4 > _FEWEST_RECORD_SHOTS / 4 else 0

    @cached_property
    def left(self) -> int:
        """Settings that a train is not meant for cost nothing, as a lab that measures them chose to."""
        named: dict[str, PulseSequence | None] = {sequence.name: sequence for sequence in self.sequences} | {
            REFERENCE: None
        }
        wanted = {name: required_settings("psd", each) for name, each in named.items()}
        rows = [row for row in self.measurements.rows if (row.prepare, row.measure) in wanted[row.sequence]]
        spent = sum(
            row.shots if isinstance(row, Count) else round((row.stderr or 0.01) ** -2) for row in rows
        )
        return max(self.total - spent - max(self.record_shots, self.recorded), 0)

    def opening(self) -> Plan:
        """The rounds that need no fit."""
        look, last = self.look, max((self._shots(sequence) for sequence in self.sequences), default=0)
        if not self.sequences:
            shots = np.clip((self.options.total_shots or USUAL_SHOTS) // 10_000, 2 * _ENOUGH_SHOTS, 10**6)
            return self._survey(self._first_trains(), int(shots), "the readout and the shortest times")
        if not np.isfinite(look.contrast.stderr):
            return _stop("The `reference` rows must be measured too: `auto` takes the contrast from them.")
        if look.contrast.value < -4 * look.contrast.stderr:
            return _stop("The readout calls |0⟩ 1 and |1⟩ 0. Exchange the two outcomes.")
        clear = look.contrast.value > 5 * look.contrast.stderr
        wanted = min(_SURVEY_SHOTS, self.total * self._contrast**2 / 2000) / self._contrast**2
        if not clear or last < _ENOUGH_SHOTS / self._contrast**2:
            if not clear and last > _MOST_BLIND_SHOTS and self.options.total_shots is None:
                return _stop(
                    "The readout shows no contrast. Check the qubit, or allow more with `--total-shots`."
                )
            shots = min(max(wanted, 2 * _ENOUGH_SHOTS / self._contrast**2), _MORE_SHOTS * last)
            return self._survey(
                self._first_trains(), round(max(shots, 2 * last)), "more shots, as the contrast is low"
            )
        if look.flipped and look.flipped.value + 3 * look.flipped.stderr < _LEAST_FLIPPED:
            return _stop(_DEAD_DRIVE.format(max(look.flipped.value, 0)))
        if longer := list(self._longer_trains()):
            shots = max(wanted, _ENOUGH_SHOTS / self._contrast**2)
            if (plan := self._survey(longer, round(shots), "longer times")).requests or not look.t2_echo.time:
                return plan
        ladder = self._ladder()
        return self._granted(
            evenly(ladder, min(max(_LADDER * self.total, 40 * len(ladder)), self.left / 3)),
            "a coarse ladder",
        )

    def plan(self, found: Findings, budget: Budget) -> Plan:
        stage, fit = budget.round - min(self._rounds_with("cpmg")), found.suspected
        unsettled = any(found.aliases)
        if any(sequence.purpose.role == "axes" for sequence in self.sequences):
            return Plan(unfinished=unsettled, warnings=tuple(self._cautions(unsettled)))
        designer = FittedRounds(found, self._trains, budget.round)
        across = stage > 1 and designer.flipped_share > (
            _FLIPPED if designer.all_agree else _FLIPPED_IF_REFUTED
        )
        if across and (requests := designer.axes(self.left, budget)):
            return Plan(tuple(requests), True, action=f"measure {AXES_TRAINS}", may_cure=True)
        if stage > 3 or self.left < self.total / 200:
            cautions = (*self._cautions(unsettled), *[_ACROSS] * across)
            return Plan(unfinished=unsettled, warnings=cautions)
        checks = _CHECKS * self.total
        if stage == 1:
            scan = designer.scan(min(_MOST_SCAN * self.total, 0.6 * self.left))
            rest = designer.informative(min((_WITH_SCAN + _CHECKS) * self.total, 0.3 * self.left), checks)
            return self._granted(_mixed([*([request] for request in scan), *rest]), "a scan for lines")
        # The `reference` rows take a tenth as much again.
        groups = designer.informative(self.left / 1.1 * (0.4 if stage == 2 else 1), checks)
        return self._granted(
            _mixed(groups), "the trains that inform most" + " and the lines" * bool(fit.noise.lines)
        )

    @property
    def _contrast(self) -> float:
        contrast = self.look.contrast
        return float(np.clip(max(contrast.value, 2 * contrast.stderr), 1e-3, 1))

    @cached_property
    def _trains(self) -> Trains:
        return Trains(self.limits)

    def _shots(self, sequence: PulseSequence) -> int:
        grid = self.measurements.grid(sequence.name)
        return int(grid.shots.max() or 1 / grid.variance.min())

    def _rounds_with(self, kind: str) -> set[int]:
        return {sequence.purpose.round for sequence in self.sequences if sequence.purpose.kind == kind}

    def _turns(self, counts: Iterable[int]) -> list[PulseSequence]:
        """π pulses in a row, which add up their amplitude error."""
        trains = (
            flip_train(Purpose("auto", kind="turns").name(1), count, 0, self.limits) for count in counts
        )
        return [train for train in trains if train.duration <= self._trains.longest]

    def _first_trains(self) -> list[PulseSequence]:
        reach = max(_FIRST_REACH, _FIRST_WIDTHS * self._trains.width)
        times = reach / _STEP ** np.arange(math.ceil(math.log(reach / (2 * self._trains.width), _STEP)))
        decays = [train for kind in ("ramsey", "echo", "t1") for train in self._trains.decays(kind, times)]
        return self._turns(_FIRST_TURNS) + decays

    def _longer_trains(self) -> Iterator[PulseSequence]:
        look = self.look
        reach = min(_LONGEST_T1 * (look.t2_echo.time or np.inf), self._trains.longest)
        wanted = [
            ("ramsey", look.t2_star, self._trains.longest),
            ("echo", look.t2_echo, self._trains.longest),
        ]
        for kind, decay, most in wanted + [("t1", look.t1, reach)] * (not self.options.t1):
            if decay.time is None and 0 < decay.longest < most / 1.5:
                times = decay.longest * _STEP ** np.arange(1, _STEPS_PER_ROUND + 1)
                yield from self._trains.decays(kind, np.minimum(times, most))

    def _survey(self, trains: Sequence[PulseSequence], shots: int, what: str) -> Plan:
        requests = [Request(train, shots) for train in trains]
        if self.sequences and self.total - self.left + shots_of_round(requests) > 2 * _SURVEY * self.total:
            if (contrast := self.look.contrast).value < 3 * contrast.stderr:
                return _stop(
                    f"The readout shows no contrast: {contrast.value:.2f} ± {contrast.stderr:.2f}. "
                    "The qubit, its drive or its readout may be dead. If it is only faint, allow more shots."
                )
            return _stop(
                f"{self.total:,} shots are too few to find the decay times at a contrast of "
                f"{self.look.contrast.value:.2g}."
            )
        return self._granted(requests, what)

    def _ladder(self) -> list[PulseSequence]:
        """Octaves of frequency at a few lengths each, and points around each decay time."""
        t1, star, echo = (
            each.time_or_longest for each in (self.look.t1, self.look.t2_star, self.look.t2_echo)
        )
        trains = self._turns(_LATER_TURNS) + self._trains.decays("ramsey", star * _RAMSEY_TIMES)
        trains += self._trains.decays("echo", echo * np.array([0.4, 0.7, 1.0, 1.5]))
        if self.look.t1.time and not self.options.t1:
            trains += self._trains.decays("t1", t1 * np.array([0.5, 1.0, 2.0]))
            trains += self._trains.decays("ground", t1 * np.array([1.0, 3.0]))
        lengths = np.minimum(
            echo * np.array([0.7, 2.0, 6.0]), min(2 * (self.options.t1 or t1), self._trains.longest)
        )
        spacings = CLOSEST * self._trains.width * 2 ** np.arange(max(math.log2(echo / self._trains.width), 1))
        ladder = (self._trains.cpmg("cpmg", spacing, length) for spacing in spacings for length in lengths)
        triples = (
            self._trains.cpmg("triple", spacing, min(flips * spacing, lengths[1]))
            for spacing in self._trains.width * np.array(_TRIPLE_SPACINGS)
            for flips in _TRIPLE_FLIPS
        )
        return trains + list(dict.fromkeys(filter(None, (*ladder, *triples))))

    def _granted(self, requests: Sequence[Request], what: str) -> Plan:
        """The requests under names that record their round, with no more shots than are left."""
        number = max((sequence.purpose.round for sequence in self.sequences), default=0) + 1
        share = min((self.left - 6) / max(shots_of_round(requests), 1), 1)
        kept = [request for request in requests if request.shots * share >= 1]
        named = tuple(
            Request(
                replace(each.sequence, name=each.sequence.purpose._replace(round=number).name(index + 1)),
                int(each.shots * share),
                number,
                "auto",
            )
            for index, each in enumerate(kept)
        )
        return Plan(named, True, action=f"measure {what}" if named else None, may_cure=True)

    def _cautions(self, unsettled: bool) -> Iterator[str]:
        if unsettled:
            yield "A line fits about as well at another harmonic of the filters. More shots would settle it."
        if self.look.t2_echo.time is None:
            yield f"An echo of {self.look.t2_echo.longest:.3g} s, the longest allowed, has not decayed."


def _stop(reason: str) -> Plan:
    return Plan(unfinished=True, warnings=(reason,), action="stop: more trains would not help")


def _mixed(groups: Sequence[Sequence[Request]]) -> list[Request]:
    """In an order that is even in every kind and band, so that a drift cannot pose as a slope."""
    return [
        request for index in np.argsort(np.arange(len(groups)) * _GOLDEN % 1) for request in groups[index]
    ]
