"""The adaptive rule: which tones, and how many shots, pin the lines down."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.analysis.naming import next_names, round_of
from ccqns_lab.analysis.options import AnalysisOptions
from ccqns_lab.analysis.result import Request
from ccqns_lab.arrays import Floats
from ccqns_lab.continuous.data import TomographyData
from ccqns_lab.continuous.shortening import shorter_trains
from ccqns_lab.control.limits import DriveLimits
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.design.tone import limits_of, tone_sequence
from ccqns_lab.errors import InputError
from ccqns_lab.fitting.search import ESTABLISHED, Search
from ccqns_lab.measurements import Count, Measurements
from ccqns_lab.tomography.settings import required_settings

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
