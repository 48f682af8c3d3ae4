"""The default policy: which spin locks, and how many shots, pin the lines down."""

from contextlib import suppress
from functools import partial

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.control.probes import probe_of
from ccqns_lab.control.requests import Request, required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Measurements
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.design.policy import Budget
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.search import Findings
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.forward.slow_noise import affordable_duration
from ccqns_lab.forward.train import Train
from ccqns_lab.likelihoods.effects import VARIATIONS
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.verdict import Plan

_OFFSETS = (-0.7, -0.35, 0.0, 0.35, 0.7)
# A spin lock lasts for at most this many decay times, and this many of the line's coherence times.
_LONGEST_DECAY, _LONGEST_COHERENCE = 1.3, 2.5
_SEQUENCES_PER_LINE = 4
_WIDE = 3.0
_SHOT_FACTORS = (1, 2, 4, 8, 16)
# Aiming past the goal saves a further round when the line turns out otherwise than expected.
_AIM = 0.5
# A round must cut a line's errors to this share: at first, and from the third round on.
_WORTHWHILE, _STILL_WORTHWHILE = 0.9, 0.6
_RESOLVABLE = 0.4
# Until a filter lies on a line, its width rests on its assumed shape, and is trusted no better than this.
_WIDTH_FROM_WINGS = 0.25


class _OutOfReach(Exception):
    """Why more measurements would not help a line."""


class LinePolicy:
    """Spin locks for each line that is too little known."""

    def plan(self, found: Findings, budget: Budget) -> Plan:
        fit = found.suspected
        if (part := fit.part(TomographyLikelihood)) is None:
            return Plan()
        data, readout = part.data, part.nuisance[:3]
        covariance = fit.posterior[1]
        by_support = sorted(range(len(found.support)), key=lambda index: -found.support[index])
        lines = [index for index in by_support if _wants_more(found, data, index, budget.precision)]
        if not lines or not budget.left:
            return Plan(unfinished=bool(lines))
        allowance = _SEQUENCES_PER_LINE * len(by_support) - budget.spent
        worthwhile = _WORTHWHILE if budget.round < 3 else _STILL_WORTHWHILE
        chosen, warnings = list[Request](), []
        for index in lines:
            center, fwhm, _ = fit.noise.line(index)
            # Two spin locks fix a line. A wide one may be two lines, which a third shows.
            wanted = np.clip(allowance // len(lines), 1, 2 + (fwhm > _WIDE * data.typical_resolution))
            try:
                if count := min(int(wanted), budget.left - len(chosen)):
                    candidates = _spin_locks(fit, index, covariance, budget.limits)
                    trial = _Trial(fit, data, readout, candidates, index)
                    requests, covariance = trial.choose(covariance, count, budget.precision, worthwhile)
                    chosen += requests
            except _OutOfReach as reason:
                warnings.append(
                    f"The line at {center / (2 * np.pi):.5g} Hz stays short of the precision asked: {reason}."
                )
        if chosen and not budget.spent and len(chosen) < allowance - 1:
            chosen += _slow_noise_probe(fit, data, covariance, budget)
        return Plan(budget.granted(chosen), bool(chosen), tuple(warnings))


def shortfall(fit: Fit, covariance: Floats, index: int, precision: float) -> float:
    """The line's errors over those asked of its width and weight, whichever is worse.

    A line that is much narrower than any train can resolve has no width to ask for.
    """
    _, width, weight = np.sqrt(np.diag(covariance)[fit.noise.line_slice(index)])
    resolvable = fit.noise.line(index)[1] > _RESOLVABLE * fit.likelihood.bins.resolution
    return float(max(resolvable * width / 2, weight) / precision)


def _slow_noise_probe(
    fit: Fit, data: TomographyLikelihood, covariance: Floats, budget: Budget
) -> list[Request]:
    """Free evolution for about T2*, if S(0), which decoupling sequences hardly see, is poorly known."""
    first = fit.noise.background_slice().start
    if np.sqrt(covariance[first, first]) < _AIM * budget.precision / 2:
        return []
    duration = min(0.6 / fit.noise.on_bins(data.bins)[0][0], 2 * np.pi / data.bins.resolution)
    free = spin_lock_sequence("free", 0.0, duration, budget.limits)
    return [Request(free, 2 * data.usual_shots, role="slow_noise")]


def _wants_more(found: Findings, data: TomographyLikelihood, index: int, precision: float) -> bool:
    fit = found.suspected
    center, fwhm, _ = fit.noise.line(index)
    if center < data.bins.resolution / 2:
        return False  # It only gives the slow noise its shape.
    channel = fit.noise.lines[index].channel
    trains = data.response.trains if channel == DEPHASING else [Train.of(s, channel) for s in data.sequences]
    gaps = np.array([abs(train.weight_quantile(0.5) - center) for train in trains])
    extra = np.array([sequence.purpose.role == "adaptive" for sequence in data.sequences])
    resampled = np.count_nonzero(extra & (gaps < fwhm + data.typical_resolution))
    if found.support[index] < SEARCH.established:
        return bool(resampled < _SEQUENCES_PER_LINE)
    # Decays sweep across a line, so with them its width never rests on its wings.
    from_wings = fit.likelihood is data and not resampled and gaps.min() > fwhm / 2
    if from_wings and 2 * precision < _WIDTH_FROM_WINGS:
        return True
    return shortfall(fit, fit.posterior[1], index, precision) > 1


def _spin_locks(fit: Fit, index: int, covariance: Floats, limits: DriveLimits) -> list[PulseSequence]:
    """Candidates across the line, as long as the decay allows and half that."""
    bins, line, (center, fwhm, _) = fit.likelihood.bins, fit.noise.line_slice(index), fit.noise.line(index)
    span, spectrum = max(fwhm, 2 * np.sqrt(covariance[line, line][0, 0])), fit.noise.on_bins(bins)[0]
    found: list[PulseSequence] = []
    # A spin lock could not say on which axis the line lies.
    make = partial(probe_of, fit.noise.lines[index].channel) if fit.noise.channels[1:] else spin_lock_sequence
    for omega in np.abs(center + span * np.array(_OFFSETS)):
        level = np.interp(omega, bins.centres, spectrum)
        longest = min(
            _LONGEST_DECAY / level, _LONGEST_COHERENCE * 2 * np.pi / fwhm, 8 * np.pi / bins.resolution
        )
        longest = min(longest, max(affordable_duration(fit.noise), 2 * np.pi / bins.resolution))
        for duration in (longest, longest / 2):
            with suppress(InputError):
                found.append(make(f"candidate{len(found)}", omega, duration, limits))
    if not found:
        raise _OutOfReach("no sequence within the drive's limits reaches it")
    return found


class _Trial:
    """What measuring some candidates would do to the covariance, if the present fit were the truth."""

    def __init__(
        self,
        fit: Fit,
        measured: TomographyLikelihood,
        readout: Floats,
        candidates: list[PulseSequence],
        index: int,
    ) -> None:
        self.fit, self.readout, self.candidates, self.index = fit, readout, candidates, index
        self.line, self.usual_shots = fit.noise.line_slice(index), measured.usual_shots
        rows = (
            Count(candidate.name, *setting, 1, 0)
            for candidate in candidates
            for setting in required_settings("psd", candidate)
        )
        data = TomographyLikelihood(candidates, Measurements(rows), fit.likelihood.bins)
        self.data = data.allowing(fit.effects - {*VARIATIONS}).reweighted(fit.noise, readout)

    def choose(
        self, covariance: Floats, count: int, precision: float, worthwhile: float
    ) -> tuple[list[Request], Floats]:
        """The best `count` candidates, the fewest shots that reach the aim, and the covariance left."""
        jacobians, picked = self._jacobians(2 * self.usual_shots), list[int]()
        for _ in range(min(count, len(self.candidates))):
            left = [index for index in range(len(self.candidates)) if index not in picked]
            after = [_updated(covariance, [jacobians[each] for each in (*picked, index)]) for index in left]
            picked.append(left[int(np.argmin([self._cost(each) for each in after]))])
        for factor in _SHOT_FACTORS:
            jacobians = self._jacobians(factor * self.usual_shots)
            final = _updated(covariance, [jacobians[index] for index in picked])
            if (reached := shortfall(self.fit, final, self.index, precision)) <= _AIM:
                break
        if reached > max(worthwhile * shortfall(self.fit, covariance, self.index, precision), 1):
            raise _OutOfReach("the qubit decays before a spin lock can resolve it further")
        return [
            Request(self.candidates[index], factor * self.usual_shots, role="line") for index in picked
        ], final

    def _cost(self, covariance: Floats) -> float:
        """The variances of the centre, width and weight, in the proportions that matter."""
        fwhm = np.exp(self.fit.values[self.line][1])
        return float(np.diag(covariance)[self.line] @ (fwhm**-2, 1, 4))

    def _jacobians(self, shots: int) -> list[Floats]:
        data = self.data.with_shots(shots, self.fit.noise, self.readout)
        jacobian = data.linearise(self.fit.noise, self.readout).jacobian
        jacobian = np.pad(jacobian, ((0, 0), (0, len(self.fit.values) - jacobian.shape[1])))
        return [jacobian[data.owner == index] for index in range(len(self.candidates))]


def _updated(covariance: Floats, jacobians: list[Floats]) -> Floats:
    jacobian = np.vstack(jacobians)
    shared = jacobian @ covariance
    return covariance - shared.T @ np.linalg.solve(np.eye(len(jacobian)) + shared @ jacobian.T, shared)
