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
_TONES_PER_LINE = 4
_WIDE = 3.0
_SHOT_FACTORS = (1, 2, 4, 8, 16)
# Aiming past the goal saves a further round when the line turns out otherwise than expected.
_AIM = 0.5
_WORTHWHILE = 0.9
# Until two filters lie on a line, its width rests on its assumed shape, and is trusted no better than this.
_WIDTH_FROM_WINGS = 0.25


@dataclass(frozen=True)
class Plan:
    """`unfinished` is set when a line needs more, whether or not the budget allows it."""

    requests: tuple[Request, ...] = ()
    unfinished: bool = False
    warnings: tuple[str, ...] = ()


def plan(search: Search, data: TomographyData, options: AnalysisOptions, taken: Sequence[str]) -> Plan:
    """Tones for each line whose weight or width is not yet known well enough."""
    fit = search.fit
    covariance = search.solver.posterior(fit)[1]
    lines = [
        index for index in range(len(search.support)) if _wants_more(search, data, index, covariance, options)
    ]
    lines.sort(key=lambda index: -search.support[index])
    room = options.budget - sum(round_of(name) > 0 for name in taken)
    if not lines or room <= 0:
        return Plan(unfinished=bool(lines))

    limits = options.limits or limits_of(data.sequences)
    chosen: list[tuple[PulseSequence, int]] = []
    warnings = []
    for index in lines:
        where = f"The line at {fit.values[fit.form.line_slice(index)][0] / (2 * np.pi):.5g} Hz"
        if len(chosen) >= room:
            break
        if not (tones := _tones(search, index, covariance, limits)):
            warnings.append(
                f"{where} is short of the precision asked: no sequence within the limits reaches it."
            )
            continue
        trial = _Trial(search, data, tones, index, options.precision)
        picked, shots, after = trial.choose(
            covariance, min(_tone_count(search, data, index), room - len(chosen))
        )
        if trial.shortfall(after) > max(_WORTHWHILE * trial.shortfall(covariance), 1):
            warnings.append(
                f"{where} is short of the precision asked: the qubit decays before a tone resolves it."
            )
            continue
        chosen += [(tone, shots) for tone in picked]
        covariance = after
    names = next_names(taken, len(chosen))
    requests = (
        Request(replace(tone, name=name), shots) for name, (tone, shots) in zip(names, chosen, strict=True)
    )
    return Plan(tuple(requests), bool(chosen), tuple(warnings))


def _shortfall(covariance: Floats, line: slice, precision: float) -> float:
    """The line's errors over those asked of its width and weight, whichever is worse."""
    return float((np.sqrt(np.diag(covariance)[line][1:]) / (2 * precision, precision)).max())


def _wants_more(
    search: Search, data: TomographyData, index: int, covariance: Floats, options: AnalysisOptions
) -> bool:
    upon = _sequences_upon(search, data, index)
    if search.support[index] < ESTABLISHED:
        return sum(round_of(name) > 0 for name in upon) < _TONES_PER_LINE
    from_wings = len(upon) < 2 and 2 * options.precision < _WIDTH_FROM_WINGS
    return from_wings or _shortfall(covariance, search.fit.form.line_slice(index), options.precision) > 1


def _sequences_upon(search: Search, data: TomographyData, index: int) -> list[str]:
    """The names of the sequences whose filter lies on the line."""
    center, log_width, _ = search.fit.values[search.fit.form.line_slice(index)]
    reach = np.exp(log_width) + data.typical_resolution
    return [
        each.sequence.name for each in data.response.trains if abs(each.weight_quantile(0.5) - center) < reach
    ]


def _tone_count(search: Search, data: TomographyData, index: int) -> int:
    """Two tones fix a line. A wide one may be two lines, which a third shows."""
    wide = np.exp(search.fit.values[search.fit.form.line_slice(index)][1]) > _WIDE * data.typical_resolution
    spent = sum(round_of(name) > 0 for name in _sequences_upon(search, data, index))
    return int(np.clip(_TONES_PER_LINE - spent, 1, 2 + wide))


def _tones(search: Search, index: int, covariance: Floats, limits: DriveLimits) -> list[PulseSequence]:
    """Candidates across the line, as long as the decay allows and half that."""
    fit, cells = search.fit, search.solver.data.cells
    line = fit.form.line_slice(index)
    center, fwhm = fit.values[line][0], np.exp(fit.values[line][1])
    span = max(fwhm, 2 * np.sqrt(covariance[line, line][0, 0]))
    tones = []
    for omega in np.abs(center + span * np.array(_OFFSETS)):
        level = np.interp(omega, cells.centres, fit.spectrum)
        longest = min(
            _LONGEST_DECAY / level, _LONGEST_COHERENCE * 2 * np.pi / fwhm, 8 * np.pi / cells.resolution
        )
        for duration in (longest, longest / 2):
            with suppress(InputError):
                tones.append(tone_sequence(f"tone{len(tones)}", omega, duration, limits))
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
        self.data.refresh(search.fit.spectrum, self.nuisance)

    def shortfall(self, covariance: Floats) -> float:
        return _shortfall(covariance, self.line, self.precision)

    def choose(self, covariance: Floats, count: int) -> tuple[list[PulseSequence], int, Floats]:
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
        return [self.tones[index] for index in picked], factor * self.usual_shots, final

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
