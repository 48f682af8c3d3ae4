"""Judging tailored and standard sequences side by side, and recommending one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate
from ccqns_lab.results.budget import ErrorBudget, budget_of
from ccqns_lab.results.posterior import Infidelity, Posterior, spread
from ccqns_lab.results.result import Result

TAILORED = "tailored"
AMPLITUDE_ERROR = 0.01

# These four are conventions. A tailored sequence must gain this factor, and win in this share of the draws.
_WORTHWHILE, _CONFIDENCE = 1.1, 0.975
# Robustness may cost this factor on a calibrated drive, or more if it gains the second one.
_ROBUSTNESS_COST, _ROBUSTNESS_GAIN = 1.02, 2.0
_LEANING, _HOPELESS = 0.2, 0.25


@dataclass(frozen=True)
class Candidate:
    """A sequence, and its infidelity 1 − F over all input states.

    Attributes:
        infidelity: As `NoiseModel.gate_infidelity` predicts it. The error also covers unmeasured frequencies.
        miscalibrated: The mean with a drive that is 1% too strong and 1% too weak.
    """

    sequence: PulseSequence
    infidelity: Estimate
    miscalibrated: Estimate


@dataclass(frozen=True)
class Advice:
    """Tailored and standard sequences for one purpose.

    Attributes:
        candidates: The recommended one first, and then by merit. The tailored one is named `tailored`.
        standard: The name of the best standard one.
        gain: The best standard sequence's infidelity over the tailored one's, by the measure that was
            minimised. None if no tailored one fits the limits.
        budget: That of the recommended sequence.
        warnings: Reasons to doubt the predictions.
    """

    candidates: tuple[Candidate, ...]
    standard: str
    gain: Estimate | None
    budget: ErrorBudget
    warnings: tuple[str, ...]

    @property
    def sequences(self) -> list[PulseSequence]:
        return [candidate.sequence for candidate in self.candidates]


def tie_break(pulses: int) -> float:
    """A factor on the infidelity, of 1% at 150 pulses, so that the fewest pulses win a tie."""
    return (1 + pulses) ** 0.002


class _Judged:
    """The figures of one sequence, at the fit and for each draw."""

    def __init__(self, posterior: Posterior, sequence: PulseSequence, *, robust: bool) -> None:
        self.sequence, self.infidelity, self._robust = sequence, Infidelity(posterior, sequence), robust
        self.calibrated = self.infidelity()

    @cached_property
    def miscalibrated(self) -> Floats:
        return np.mean([self.infidelity(extra_amplitude=each * AMPLITUDE_ERROR) for each in (-1, 1)], axis=0)

    @property
    def scores(self) -> Floats:
        return np.maximum(self.miscalibrated if self._robust else self.calibrated, 1e-15)

    @property
    def merit(self) -> float:
        return float(self.scores[1:].mean()) * tie_break(len(self.sequence.pulses))


def advise(
    fit: object,
    posterior: Posterior,
    standard: Sequence[PulseSequence],
    tailored: Sequence[PulseSequence],
    *,
    robust: bool,
    doubts: Sequence[str] = (),
) -> Advice:
    """With `robust` the miscalibrated infidelity decides. Of the `tailored` sequences the best is kept."""
    alternatives, own = (
        sorted((_Judged(posterior, each, robust=robust) for each in group), key=lambda each: each.merit)
        for group in (standard, tailored)
    )
    affordable = _ROBUSTNESS_COST * min(alternative.calibrated[1:].mean() for alternative in alternatives)

    def preferred(ranked: list[_Judged]) -> _Judged:
        cheap = (each for each in ranked if each.calibrated[1:].mean() <= affordable)
        return next((each for each in cheap if each.merit < _ROBUSTNESS_GAIN * ranked[0].merit), ranked[0])

    first = best = preferred(alternatives)
    gain, own = None, [preferred(own)] if own else []
    for each in own:
        gains = best.scores / each.scores
        gain = Estimate(float(best.scores[1:].mean() / each.scores[1:].mean()), spread(gains))
        if gain.value > _WORTHWHILE and np.mean(gains[1:] > 1) >= _CONFIDENCE:
            first = preferred([each, best])
    ranked = sorted(alternatives + own, key=lambda each: (each is not first, each.merit))
    budget = budget_of(first.infidelity)
    return Advice(
        tuple(_candidate(posterior, each) for each in ranked),
        best.sequence.name,
        gain,
        budget,
        (*doubts, *_doubts(fit, posterior, first.sequence, budget)),
    )


def _candidate(posterior: Posterior, judged: _Judged) -> Candidate:
    predicted = posterior.model.gate_infidelity(judged.sequence)
    # The draws stop at second order, so the full model sets their level.
    offset = predicted.value - judged.calibrated[0]
    return Candidate(
        judged.sequence,
        Estimate(predicted.value, max(predicted.stderr, spread(judged.calibrated))),
        Estimate(
            float(judged.miscalibrated[0] + offset), max(predicted.stderr, spread(judged.miscalibrated))
        ),
    )


def _doubts(fit: object, posterior: Posterior, sequence: PulseSequence, budget: ErrorBudget) -> Iterator[str]:
    if isinstance(fit, Result):
        yield from fit_doubts(fit.status, fit.target)
    if budget.unmeasured > _LEANING:
        yield (
            f"{budget.unmeasured:.0%} of the error of {sequence.name} comes from frequencies that the data "
            "did not measure. The design and the errors allow for another slope there, but not for a line. "
            "Measure the sequences before you rely on them."
        )
    if not posterior.knows_slow_noise:
        yield (
            "The data do not give the quasi-static noise, as a Ramsey signal would. The "
            "predicted values leave it out. The design and the errors allow for a T2* down to 3% of T2."
        )
    if sequence.duration > 2 * (longest := math.tau / posterior.model.bins.resolution):
        yield (
            f"The sequence lasts {sequence.duration / longest:.3g} times as long as the longest that was "
            "measured, so it may meet narrower features than the data resolved."
        )
    if budget.total.value > _HOPELESS:
        yield "Little of the state is left even under the best sequence. Losing all phase costs ⅓."


def fit_doubts(status: str, target: str) -> Iterator[str]:
    if status == "inconsistent":
        yield "No spectrum explained the data, so this advice may mislead."
    if status == "needs_more":
        yield "The analysis asks for more measurements, so this advice is provisional."
    if target in ("quantum", "bispectrum"):
        yield "The advice uses S̃⁽⁺⁾ alone. It leaves out the commutator spectrum and the bispectra."
