"""The adaptive rule: which tones, and how many shots, pin the lines down."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.control.requests import Request, is_holdout, next_names, required_settings, round_of
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import limits_of, tone_sequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Measurements
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.inference.search import ESTABLISHED, Search
from ccqns_lab.inference.solver import Fit
from ccqns_lab.inference.tomography import TomographyData

_OFFSETS = (-0.7, -0.35, 0.0, 0.35, 0.7)
# A tone lasts for at most this many decay times, and this many of the line's coherence times.
_LONGEST_DECAY, _LONGEST_COHERENCE = 1.3, 2.5
_SEQUENCES_PER_LINE = 4
_WIDE = 3.0
_SHOT_FACTORS = (1, 2, 4, 8, 16)
# Aiming past the goal saves a further round when the line turns out otherwise than expected.
_AIM = 0.5
_WORTHWHILE = 0.9
# Until a filter lies on a line, its width rests on its assumed shape, and is trusted no better than this.
_WIDTH_FROM_WINGS = 0.25

# A train is lost once no setting is left with this much signal.
_FAINT, _TOO_NOISY_TO_TELL = 0.1, 0.4
_AIMED_DECAY = 1.5


@dataclass(frozen=True)
class Plan:
    """`unfinished` is set when a line needs more, whether or not the budget allows it."""

    requests: tuple[Request, ...] = ()
    unfinished: bool = False
    warnings: tuple[str, ...] = ()


class _OutOfReach(Exception):
    """Why more measurements would not help a line."""


def plan(search: Search, data: TomographyData, options: AnalysisOptions, taken: Sequence[str]) -> Plan:
    """Shorter trains where the signal is lost, or else tones for each line that is not known well enough."""
    limits = options.limits or limits_of(data.sequences)
    spent = sum(round_of(name) > 0 for name in taken)
    room = max(options.budget - spent, 0)
    if shorter := shorter_trains(data, search.fit, limits):
        warning = (
            f"{len(shorter)} sequence(s) decay too far to measure, and need shorter ones in their place."
        )
        return Plan(_named(shorter[:room], taken), True, (warning,))

    covariance = search.solver.posterior(search.fit)[1]
    by_support = sorted(range(len(search.support)), key=lambda index: -search.support[index])
    lines = [index for index in by_support if _wants_more(search, data, index, covariance, options)]
    if not lines or not room:
        return Plan(unfinished=bool(lines))
    allowance = _SEQUENCES_PER_LINE * len(by_support) - spent
    chosen: list[Request] = []
    warnings = []
    for index in lines:
        center, fwhm = search.fit.line(index)
        # Two tones fix a line. A wide one may be two lines, which a third shows.
        wanted = np.clip(allowance // len(lines), 1, 2 + (fwhm > _WIDE * data.typical_resolution))
        try:
            if count := min(int(wanted), room - len(chosen)):
                trial = _Trial(
                    search, data, _tones(search, index, covariance, limits), index, options.precision
                )
                requests, covariance = trial.choose(covariance, count)
                chosen += requests
        except _OutOfReach as reason:
            warnings.append(
                f"The line at {center / (2 * np.pi):.5g} Hz stays short of the precision asked: {reason}."
            )
    if chosen and not spent and len(chosen) < min(room, allowance - 1):
        chosen += _slow_noise_probe(search, data, covariance, limits, options.precision)
    return Plan(_named(chosen, taken), bool(chosen), tuple(warnings))


def _named(requests: list[Request], taken: Sequence[str]) -> tuple[Request, ...]:
    pairs = zip(next_names(taken, len(requests)), requests, strict=True)
    return tuple(Request(replace(each.sequence, name=name), each.shots) for name, each in pairs)


def _slow_noise_probe(
    search: Search, data: TomographyData, covariance: Floats, limits: DriveLimits, precision: float
) -> list[Request]:
    """Free evolution for about T2*, if S(0), which decoupling sequences hardly see, is poorly known."""
    first = search.fit.form.node_slice.start
    if np.sqrt(covariance[first, first]) < _AIM * precision / 2:
        return []
    duration = min(0.6 / search.fit.spectrum[0], 2 * np.pi / data.cells.resolution)
    return [Request(tone_sequence("free", 0.0, duration, limits), 2 * data.usual_shots)]


def _shortfall(covariance: Floats, line: slice, precision: float) -> float:
    """The line's errors over those asked of its width and weight, whichever is worse."""
    return float((np.sqrt(np.diag(covariance)[line][1:]) / (2 * precision, precision)).max())


def _wants_more(
    search: Search, data: TomographyData, index: int, covariance: Floats, options: AnalysisOptions
) -> bool:
    center, fwhm = search.fit.line(index)
    gaps = np.array([abs(each.weight_quantile(0.5) - center) for each in data.response.trains])
    extra = np.array([round_of(each.name) > 0 for each in data.sequences])
    resampled = np.count_nonzero(extra & (gaps < fwhm + data.typical_resolution))
    if search.support[index] < ESTABLISHED:
        return bool(resampled < _SEQUENCES_PER_LINE)
    from_wings = not resampled and gaps.min() > fwhm / 2 and 2 * options.precision < _WIDTH_FROM_WINGS
    return bool(
        from_wings or _shortfall(covariance, search.fit.form.line_slice(index), options.precision) > 1
    )


def _tones(search: Search, index: int, covariance: Floats, limits: DriveLimits) -> list[PulseSequence]:
    """Candidates across the line, as long as the decay allows and half that."""
    fit, cells = search.fit, search.solver.data.cells
    line = fit.form.line_slice(index)
    center, fwhm = fit.line(index)
    span = max(fwhm, 2 * np.sqrt(covariance[line, line][0, 0]))
    tones: list[PulseSequence] = []
    for omega in np.abs(center + span * np.array(_OFFSETS)):
        level = np.interp(omega, cells.centres, fit.spectrum)
        longest = min(
            _LONGEST_DECAY / level, _LONGEST_COHERENCE * 2 * np.pi / fwhm, 8 * np.pi / cells.resolution
        )
        for duration in (longest, longest / 2):
            with suppress(InputError):
                tones.append(tone_sequence(f"tone{len(tones)}", omega, duration, limits))
    if not tones:
        raise _OutOfReach("no sequence within the drive's limits reaches it")
    return tones


class _Trial:
    """What measuring some tones would do to the covariance, if the present fit were the truth."""

    def __init__(
        self,
        search: Search,
        measured: TomographyData,
        tones: list[PulseSequence],
        index: int,
        precision: float,
    ) -> None:
        self.search, self.tones, self.precision = search, tones, precision
        self.line, self.usual_shots = search.fit.form.line_slice(index), measured.usual_shots
        rows = (
            Count(tone.name, *setting, 1, 0) for tone in tones for setting in required_settings("psd", tone)
        )
        self.data = TomographyData(tones, Measurements(rows), measured.assumptions, measured.cells)
        self.nuisance = search.fit.values[: search.fit.form.nuisances]
        self.data.response.update_fourth_order(search.fit.spectrum)

    def shortfall(self, covariance: Floats) -> float:
        return _shortfall(covariance, self.line, self.precision)

    def choose(self, covariance: Floats, count: int) -> tuple[list[Request], Floats]:
        """The best `count` tones, the fewest shots that reach the aim, and the covariance that they leave."""
        jacobians, picked = self._jacobians(2 * self.usual_shots), list[int]()
        for _ in range(min(count, len(self.tones))):
            left = [index for index in range(len(self.tones)) if index not in picked]
            after = [_updated(covariance, [jacobians[each] for each in (*picked, index)]) for index in left]
            picked.append(left[int(np.argmin([self._cost(each) for each in after]))])
        for factor in _SHOT_FACTORS:
            jacobians = self._jacobians(factor * self.usual_shots)
            final = _updated(covariance, [jacobians[index] for index in picked])
            if self.shortfall(final) <= _AIM:
                break
        if self.shortfall(final) > max(_WORTHWHILE * self.shortfall(covariance), 1):
            raise _OutOfReach("the qubit decays before a tone can resolve it further")
        return [Request(self.tones[index], factor * self.usual_shots) for index in picked], final

    def _cost(self, covariance: Floats) -> float:
        """The variances of the centre, width and weight, in the proportions that matter."""
        fwhm = np.exp(self.search.fit.values[self.line][1])
        return float(np.diag(covariance)[self.line] @ (fwhm**-2, 1, 4))

    def _jacobians(self, shots: int) -> list[Floats]:
        self.data.shots = self.data.measured * float(shots)
        self.data.reweigh(self.search.fit.spectrum, self.nuisance)
        jacobian = self.search.solver.linearised(self.search.fit, self.data)[1]
        return [jacobian[self.data.owner == index] for index in range(len(self.tones))]


def _updated(covariance: Floats, jacobians: list[Floats]) -> Floats:
    jacobian = np.vstack(jacobians)
    shared = jacobian @ covariance
    return covariance - shared.T @ np.linalg.solve(np.eye(len(jacobian)) + shared @ jacobian.T, shared)


def shorter_trains(data: TomographyData, fit: Fit, limits: DriveLimits) -> list[Request]:
    """One for each lost train that has no live or shorter one at its frequency."""
    trains, (contrast, offset) = data.response.trains, fit.values[3:5]
    signal = np.abs(data.mean - offset)[:-1].max(axis=1, where=data.measured[:-1], initial=0)
    noise = 3 * np.sqrt(data.variance[:-1].min(axis=1))
    lost = (signal < _FAINT * contrast + noise) & (noise < _TOO_NOISY_TO_TELL * contrast)
    peaks = np.array([train.weight_quantile(0.5) for train in trains])
    durations = np.array([train.sequence.duration for train in trains])
    decays = data.response.decays(fit.spectrum)
    requests = []
    for index in np.flatnonzero(lost):
        sequence = trains[index].sequence
        near = np.abs(peaks - peaks[index]) < np.pi / np.minimum(durations, sequence.duration)
        if is_holdout(sequence.name) or (near & (~lost | (durations < sequence.duration))).any():
            continue
        share = min(_AIMED_DECAY / decays[index], 1 / 3)
        with suppress(InputError):
            shorter = replace(sequence, repetitions=max(round(share * sequence.repetitions), 1))
            if sequence.repetitions == 1 or not sequence.drives_y_only:
                shorter = tone_sequence(sequence.name, peaks[index], share * sequence.duration, limits)
            requests.append(Request(shorter, data.usual_shots))
    return requests
