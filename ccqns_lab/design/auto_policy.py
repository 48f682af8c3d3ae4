"""The policy of `auto`. It knows the drive's limits and a budget of shots, and nothing of the qubit.

Its stages follow from the names of the trains measured so far: a survey of the readout and the decay times, a
coarse ladder of CPMG trains, a scan for lines, and two rounds that go wherever they inform most.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ccqns_lab.control.bounds import shortest_width
from ccqns_lab.control.ladder import CLOSEST, PULSE_COUNTS, flip_train, free_train, lock_train
from ccqns_lab.control.requests import (
    Request,
    auto_name,
    kind_of,
    required_settings,
    round_of,
    shots_of_round,
)
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Count, Measurements
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.design.information import Goals, design_covariance, most_informative
from ccqns_lab.design.policy import Budget
from ccqns_lab.inference.first_look import Decay, FirstLook
from ccqns_lab.inference.ladder import LadderLikelihood
from ccqns_lab.inference.model import NoiseModel
from ccqns_lab.inference.search import Search
from ccqns_lab.inference.verdict import Plan
from ccqns_lab.spectra.noise import STATICS

USUAL_SHOTS = 10**6
"""The default budget, which is divided by the squared contrast."""
USUAL_RECORD = 1200.0
"""The default time for timed shots, in seconds. It shows the noise down to a few mHz."""
FEWEST_SHOTS = 5_000
LONGEST = 30.0
"""The default longest train, in seconds."""

# The survey's times grow by this factor, over which a phase can still be followed.
_STEP = math.sqrt(10)
_FIRST_REACH, _FIRST_WIDTHS, _STEPS_PER_ROUND = 30e-6, 100, 3
_FIRST_TURNS, _LATER_TURNS = (2, 6, 18), (18, 54)
# Shots a setting, times the squared contrast: those wanted, and the fewest that still bracket a decay time.
_SURVEY_SHOTS, _ENOUGH_SHOTS = 100, 12
_MORE_SHOTS, _MOST_BLIND_SHOTS = 16, 20_000
# T1 is sought up to this many T2, where its waits would take about as long as all other trains.
_LONGEST_T1 = 1000

# Shares of the budget.
_SURVEY, _LADDER, _WITH_SCAN, _MOST_SCAN, _RECORD = 0.25, 0.05, 0.08, 0.42, 0.1
_FEWEST_RECORD_SHOTS, _MOST_RECORD_SHOTS = 4096, 1 << 18
# A line that costs a matched train of length T2 an exponent of 1 shows by this many errors between two
# filters.
_SCAN_SIGMAS, _BETWEEN = 7.0, 0.55
_MOST_SCANNED, _FEWEST_SCAN_SHOTS = 320, 200
_MAIN_BAND, _HIGHEST_LOCK = 0.1, 0.7  # Of the peak Rabi rate.
_FREQUENCY_STEP, _EXPONENTS, _EXTRAPOLATED = 1.25, (0.6, 1.2), 4.0
# Weights of variances, against the mean variance of log S in the main band.
_OUTSIDE, _TIMES, _LINES = 0.1, 1.0, 0.05
# Where dephasing is less than this share of the decay, its errors count for less and less.
_HIDDEN = 0.1
_MOST_FOLLOWED = 6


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
        if self._longest < 16 * self._width:
            raise InputError(
                f"The longest train must hold 16 π pulses of {self._width * 1e9:g} ns, "
                f"but may last only {self._longest * 1e9:g} ns."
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
        named: dict[str, PulseSequence | None] = {each.name: each for each in self.sequences} | {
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
        look, last = self.look, max((self._shots(each) for each in self.sequences), default=0)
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
        if longer := list(self._longer_trains()):
            shots = max(wanted, _ENOUGH_SHOTS / self._contrast**2)
            if (plan := self._survey(longer, round(shots), "longer times")).requests or not look.t2_echo.time:
                return plan
        ladder = self._ladder()
        return self._granted(
            _evenly(ladder, min(max(_LADDER * self.total, 40 * len(ladder)), self.left / 3)),
            "a coarse ladder",
        )

    def plan(self, found: Search, budget: Budget) -> Plan:
        stage, fit = budget.round - min(self._rounds_with("cpmg")), found.suspected
        unsettled = any(found.aliases)
        if stage > 3 or self.left < self.total / 200:
            return Plan(unfinished=unsettled, warnings=tuple(self._cautions(unsettled)))
        designer = _Designer(self, found, budget.round)
        if stage == 1:
            scan = designer.scan(min(_MOST_SCAN * self.total, 0.6 * self.left))
            rest = designer.informative(min(_WITH_SCAN * self.total, 0.2 * self.left))
            return self._granted([*scan, *rest], "a scan for lines")
        # The `reference` rows take a tenth as much again.
        requests = designer.informative(self.left / 1.1 * (0.4 if stage == 2 else 1))
        return self._granted(
            requests, "the trains that inform most" + " and the lines" * bool(fit.noise.lines)
        )

    @property
    def _contrast(self) -> float:
        contrast = self.look.contrast
        return float(np.clip(max(contrast.value, 2 * contrast.stderr), 1e-3, 1))

    @property
    def _width(self) -> float:
        return shortest_width(math.pi, self.limits)

    @property
    def _longest(self) -> float:
        return self.limits.max_duration or LONGEST

    def _shots(self, sequence: PulseSequence) -> int:
        grid = self.measurements.grid(sequence.name)
        return int(grid.shots.max() or 1 / grid.variance.min())

    def _rounds_with(self, kind: str) -> set[int]:
        return {round_of(each.name) for each in self.sequences if kind_of(each.name) == kind}

    def _decay_trains(self, kind: str, times: Iterable[float]) -> list[PulseSequence]:
        name, allowed = auto_name(0, 0, kind), sorted({min(each, self._longest) for each in times})
        if kind == "echo":
            return [
                flip_train(name, 1, min(each, self._longest - self.limits.grid), self.limits)
                for each in allowed
            ]
        return [free_train(name, each, self.limits) for each in allowed]

    def _turns(self, counts: Iterable[int]) -> list[PulseSequence]:
        """π pulses in a row, which add up their amplitude error."""
        trains = (flip_train(auto_name(0, 0, "turns"), count, 0, self.limits) for count in counts)
        return [each for each in trains if each.duration <= self._longest]

    def _first_trains(self) -> list[PulseSequence]:
        reach = max(_FIRST_REACH, _FIRST_WIDTHS * self._width)
        times = reach / _STEP ** np.arange(math.ceil(math.log(reach / (2 * self._width), _STEP)))
        decays = [train for kind in ("ramsey", "echo", "t1") for train in self._decay_trains(kind, times)]
        return self._turns(_FIRST_TURNS) + decays

    def _longer_trains(self) -> Iterator[PulseSequence]:
        look = self.look
        reach = min(_LONGEST_T1 * (look.t2_echo.time or np.inf), self._longest)
        wanted = [("ramsey", look.t2_star, self._longest), ("echo", look.t2_echo, self._longest)]
        for kind, decay, most in wanted + [("t1", look.t1, reach)] * (not self.options.t1):
            if decay.time is None and 0 < decay.longest < most / 1.5:
                times = decay.longest * _STEP ** np.arange(1, _STEPS_PER_ROUND + 1)
                yield from self._decay_trains(kind, np.minimum(times, most))

    def _survey(self, trains: Sequence[PulseSequence], shots: int, what: str) -> Plan:
        requests = [Request(each, shots) for each in trains]
        if self.sequences and self.total - self.left + shots_of_round(requests) > 2 * _SURVEY * self.total:
            return _stop(
                f"{self.total:,} shots are too few to find the decay times at a contrast of "
                f"{self.look.contrast.value:.2g}."
            )
        return self._granted(requests, what)

    def _ladder(self) -> list[PulseSequence]:
        """Octaves of frequency at a few lengths each, and points around each decay time."""
        t1, star, echo = (_time_of(each) for each in (self.look.t1, self.look.t2_star, self.look.t2_echo))
        trains = self._turns(_LATER_TURNS) + self._decay_trains(
            "ramsey", star * np.array([0.4, 0.7, 1.0, 1.5])
        )
        trains += self._decay_trains("echo", echo * np.array([0.4, 0.7, 1.0, 1.5]))
        if self.look.t1.time and not self.options.t1:
            trains += self._decay_trains("t1", t1 * np.array([0.5, 1.0, 2.0]))
            trains += self._decay_trains("ground", t1 * np.array([1.0, 3.0]))
        lengths = np.minimum(
            echo * np.array([0.7, 2.0, 6.0]), min(2 * (self.options.t1 or t1), self._longest)
        )
        spacings = CLOSEST * self._width * 2 ** np.arange(max(math.log2(echo / self._width), 1))
        chosen = {
            (pulses_for(length, spacing, self._longest), spacing)
            for spacing in spacings
            for length in lengths
        }
        name = auto_name(0, 0, "cpmg")
        return trains + [flip_train(name, *each, self.limits) for each in sorted(chosen) if each[0]]

    def _granted(self, requests: Sequence[Request], what: str) -> Plan:
        """The requests under names that record their round, with no more shots than are left."""
        number = max((round_of(each.name) for each in self.sequences), default=0) + 1
        share = min((self.left - 6) / max(shots_of_round(requests), 1), 1)
        kept = [each for each in requests if each.shots * share >= 1]
        named = tuple(
            Request(
                replace(each.sequence, name=auto_name(number, index, cast(str, kind_of(each.sequence.name)))),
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


class _Designer:
    """The rounds that follow from a fit."""

    def __init__(self, policy: AutoPolicy, found: Search, number: int) -> None:
        self._policy, self._found, self._fit, self._number = policy, found, found.suspected, number
        self._limits, self._longest = policy.limits, policy._longest
        self._rabi, fit = 2 * np.pi / policy._width, self._fit
        self._data = cast(tuple[LadderLikelihood, np.ndarray, Floats], fit.part(LadderLikelihood))[0]
        self._model = NoiseModel(fit.noise, np.zeros((len(fit.noise.values),) * 2), self._data.bins)
        self._star, self._echo = (
            self._time(*each) for each in enumerate((policy.look.t2_star, policy.look.t2_echo))
        )

    def scan(self, most: float) -> list[Request]:
        """Filters side by side from 1/T2 up. Few shots or a coarse grid make them shorter, and so broader."""
        contrast, grid, top = self._policy._contrast, self._limits.grid, _MAIN_BAND * self._rabi
        count = min(_MOST_SCANNED, most * contrast**2 / _FEWEST_SCAN_SHOTS)
        length = min(self._echo, 2 * np.pi * count / top, self._longest)
        omega, trains, name = 2 * np.pi / self._echo, list[PulseSequence](), auto_name(0, 0, "scan")
        while omega < 1.05 * top:
            spacing = np.pi / omega
            pulses = pulses_for(min(length, 2 * spacing**2 / grid), spacing, self._longest) or 2
            train = flip_train(name, pulses, spacing, self._limits)
            trains += [train] * (train not in trains[-1:] and train.duration <= self._longest)
            omega += 2 * np.pi / train.duration
        if not trains:
            return []
        omegas, lengths = np.array([(np.pi / each.cycle, each.duration) for each in trains]).T
        dips = np.exp(-self._decay_rate(omegas) * lengths) * -np.expm1(
            -_BETWEEN * (lengths / self._echo) ** 2
        )
        needed = float(np.median((_SCAN_SIGMAS / (contrast * dips + 1e-30)) ** 2)) * len(trains)
        return _evenly(trains, min(needed, most))

    def informative(self, shots: float) -> list[Request]:
        unique = dict.fromkeys(each for each in self._candidates() if each.duration <= self._longest)
        candidates = [
            replace(each, name=auto_name(0, index, cast(str, kind_of(each.name))))
            for index, each in enumerate(unique)
        ]
        rivals = list(self._at_aliases())
        requests = _evenly(rivals, shots / 5) if rivals else []
        return requests + most_informative(
            self._fit, candidates, self._goals(), int(shots * (0.8 if rivals else 1))
        )

    def _time(self, pulses: int, rough: Decay) -> float:
        with suppress(InputError):
            return min(self._model.t2(pulses).value, self._longest)
        return _time_of(rough)

    def _background(self, omega: Floats) -> Floats:
        noise = self._fit.noise
        return np.exp(noise.backgrounds[0].spline.basis(omega) @ noise.values[noise.background_slice()])

    def _decay_rate(self, omega: Floats) -> Floats:
        return 2 * self._background(omega) + self._fit.noise.static("relaxation") / 2

    def _frequencies(self, shift: float = 0.0) -> Floats:
        low, high = np.log([min(np.pi / self._echo, self._rabi / 4), _HIGHEST_LOCK * self._rabi])
        step = np.log(_FREQUENCY_STEP)
        return np.exp(np.arange(low + shift * step, high, step))

    def _cpmg(self, omega: float, length: float) -> Iterator[PulseSequence]:
        if omega * CLOSEST < self._rabi / 2 and (pulses := pulses_for(length, np.pi / omega, self._longest)):
            yield flip_train(auto_name(0, 0, "cpmg"), pulses, np.pi / omega, self._limits)

    def _candidates(self) -> Iterator[PulseSequence]:
        policy, noise = self._policy, self._fit.noise
        yield from policy._decay_trains("ramsey", self._star * np.array([0.3, 0.6, 0.9, 1.2]))
        yield from policy._decay_trains("echo", self._echo * np.array([0.4, 0.7, 1.0, 1.3]))
        if not policy.options.t1:
            # A wait far past the longest train says no more of its T1 share, and takes long.
            wait = min(1 / (noise.static("relaxation") + 1e-30), policy.look.t1.longest)
            yield from (
                train for kind in ("t1", "ground") for train in policy._decay_trains(kind, [wait, 2 * wait])
            )
        omegas = self._frequencies(self._number * 0.382 % 1)
        reach = _EXTRAPOLATED * 2 * np.pi / self._data.bins.resolution
        for omega, rate in zip(omegas, self._decay_rate(omegas), strict=True):
            for length in np.minimum(np.array(_EXPONENTS) / rate, reach):
                yield from self._cpmg(omega, length)
            if omega * CLOSEST > self._rabi / 2 and not self._limits.one_pulse:
                with suppress(InputError):
                    length = min(1 / rate, reach, np.pi * PULSE_COUNTS[-1] / omega)
                    yield lock_train(auto_name(0, 0, "lock"), omega, length, self._limits)
        for index in self._followed():
            center, fwhm, weight = noise.line(index)
            # A matched train of length T loses (2/π)³·weight·T² to a narrow line.
            longest = min(1 / self._decay_rate(np.array([center]))[0], reach)
            for length in {min(2 / np.sqrt(weight), longest), min(5 / np.sqrt(weight), longest), longest}:
                for offset in (-0.6, -0.3, 0.0, 0.3, 0.6):
                    if (omega := center + offset * np.hypot(fwhm, 2 * np.pi / length)) > 0:
                        yield from self._cpmg(omega, length)

    def _followed(self) -> list[int]:
        return sorted(range(len(self._found.support)), key=lambda index: -self._found.support[index])[
            :_MOST_FOLLOWED
        ]

    def _at_aliases(self) -> Iterator[PulseSequence]:
        for index, rivals in enumerate(self._found.aliases):
            for each in (self._found.fit, *rivals) if rivals else ():
                center, _, weight = each.noise.line(index)
                yield from self._cpmg(
                    center, min(2 / np.sqrt(weight), 1 / self._decay_rate(np.array([center]))[0])
                )

    def _goals(self) -> Goals:
        fit, noise, omega = self._fit, self._fit.noise, self._frequencies()
        covariance, part = design_covariance(fit), noise.background_slice()
        of_spectrum = np.zeros((len(omega), len(fit.values)))
        of_spectrum[:, part] = noise.backgrounds[0].spline.basis(omega)
        inside = (omega * self._echo > 2 * np.pi) & (omega < _MAIN_BAND * self._rabi)
        share = 2 * self._background(omega) / self._decay_rate(omega)
        weights = np.where(inside, 1, _OUTSIDE) * np.minimum(share / _HIDDEN, 1) ** 2 / max(inside.sum(), 4)
        rows = [of_spectrum * np.sqrt(weights)[:, None]]
        for pulses, time in enumerate((self._star, self._echo)):
            coherence, jacobian = self._model.decay_response(pulses, np.array([time])).coherence(noise)
            rows.append(
                np.pad(jacobian() / max(coherence[0], 0.1), ((0, 0), (0, len(fit.nuisance))))
                * np.sqrt(_TIMES)
            )
        unit, rate = np.eye(len(fit.values)), noise.static("relaxation")
        if self._policy.look.t1.time and rate > 0:
            rows.append(unit[[STATICS.index("relaxation")]] * np.sqrt(_TIMES) / rate)
        for index in self._followed():
            center, fwhm, _ = noise.line(index)
            scales = [1 / min(np.hypot(fwhm, self._data.typical_resolution), center / 20), 0.1, 1]
            rows.append(unit[noise.line_slice(index)] * np.sqrt(_LINES) * np.array(scales)[:, None])
        return Goals(np.vstack(rows), covariance)


def pulses_for(length: float, spacing: float, longest: float) -> int:
    """The count that makes a train about this long, or 0 if even two pulses would last far longer."""
    allowed = PULSE_COUNTS[PULSE_COUNTS * spacing <= min(longest / 1.01, 2 * length)]
    return int(allowed[np.abs(np.log(allowed * spacing / length)).argmin()]) if allowed.size else 0


def _time_of(decay: Decay) -> float:
    return decay.time or decay.longest


def _evenly(trains: Sequence[PulseSequence], shots: float) -> list[Request]:
    settings = sum(len(required_settings("psd", each)) for each in trains)
    return [Request(each, max(int(shots / settings), 1)) for each in trains]


def _stop(reason: str) -> Plan:
    return Plan(unfinished=True, warnings=(reason,), action="stop: more trains would not help")
