"""The continuous fit of a causal cumulant to what is left by Gaussian, classical noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Check, Estimate
from ccqns_lab.estimators.regression import Family, Posterior, Regression, Roots
from ccqns_lab.estimators.residual_generators import TRANSLATION, ResidualGenerators, Rows
from ccqns_lab.forward.cumulants import cumulant_kernels
from ccqns_lab.spectra.cumulants import LagBasis

SIGNIFICANT = 3.0
"""The significance, in standard deviations, from which a signal is called."""

# The next order of a non-Gaussian bath scales all signals alike, so no fit can see it. For squared Gaussian
# noise it grows with the square of the third order over the second, by about this factor.
_LEAST_TRUNCATION, _TRUNCATION_GROWTH = 0.02, 8.0
_MOST_STEPS = 4
# The share of a signal by which back-action may still move when the steps end.
_SETTLED = 0.01

# A train keeps 1/(1 + b·decay). For a bath of one qubit b is about this, and for a large bath it is 0.
_STRENGTH = 0.3
# How much b differs from cycle to cycle, as some drive the bath's own resonance.
_SCATTER = 0.15
# The bath's next cumulant also changes each cycle's signal a little, whatever the train's length.
_STEADY_SCATTER = 0.015
# What the extrapolation leaves grows as the loss squared. `benchmarks/quantum.py` sizes this factor on baths
# of its own, and judges all these constants on telegraph noise and on a damped defect.
_DISTORTION = 3.7
# The loss counts as measured once the data narrow its prior this far.
_NARROWED = 0.6
_CLEAR, _NOTABLE = 3.0, 0.01


@dataclass(frozen=True, eq=False)
class Problem:
    """Which cumulants to fit jointly, and how.

    Attributes:
        brackets: Those of each cumulant. The first is the one that is wanted.
        family: Their priors.
        tested: The fixed prior of the significance test.
        needed: The settings that see them, in words.
    """

    brackets: Sequence[str]
    family: Family
    tested: Sequence[Roots]
    needed: str


@dataclass(frozen=True, eq=False)
class CumulantFit:
    """The cumulant that a probe would see if it left the bath undisturbed.

    Attributes:
        sigma: How strongly the data reject a vanishing cumulant, in standard deviations.
        nuisance: Corrections to the static_values and the readout, as `ResidualGenerators` takes them.
        signals: What the cumulant adds to each train's logarithm, shape (trains, 12).
        truncation: The likely relative size of the orders that the fit leaves out.
        scale_stderr: The relative error that all values share. `posterior` holds it already.
    """

    posterior: Posterior
    sigma: float
    p_value: float
    nuisance: Floats
    detuning_hz: Estimate
    signals: Floats
    back_action: BackAction
    truncation: float
    scale_stderr: float

    @property
    def detected(self) -> bool:
        return self.sigma > SIGNIFICANT

    def finding(self, name: str, *, found: str, absent: str) -> Check:
        """The significance as a check. A finding is no fault, so it passes either way."""
        message = f"{found} at {self.sigma:.1f}σ." if self.detected else f"{absent} ({self.sigma:.1f}σ)."
        figures = {
            "significance_sigma": self.sigma,
            "p_value": self.p_value,
            "detected": float(self.detected),
        }
        return Check(name, "pass", message, figures)


def fit_cumulant(residuals: ResidualGenerators, basis: LagBasis, problem: Problem) -> CumulantFit:
    trains, family = residuals.response.trains, problem.family
    kernels = np.stack([cumulant_kernels(basis, train, problem.brackets) for train in trains], axis=1)
    sensitivity = np.sqrt(np.einsum("bnek,bnek->ne", kernels, kernels))
    modelled = TRANSLATION if problem.brackets[0].count("-") % 2 else ~TRANSLATION
    if not residuals.sees(sensitivity):
        raise InputError(f"The measurements must include {problem.needed}, but do not.")
    rows = residuals.rows(modelled, sensitivity)
    plain = Regression(rows.data, [rows.design(kernel) for kernel in kernels], rows.nuisance)
    directions = loss_directions(residuals.sequences, residuals.decays)
    posterior, nuisance, covariance_factor = _fit_with_loss(
        rows, kernels, directions, family, plain.first_guess(family)
    )
    static_values, signals = rows.nuisance.shape[1], _signals(kernels, posterior)
    back_action = BackAction.fitted(
        directions, nuisance[static_values:], covariance_factor[static_values:], _weights(rows, signals)
    )
    gain = 1 / (1 - back_action.loss.value)
    truncation = _truncation(signals, residuals.decays)
    loss = back_action.loss
    # A loss that was not measured may be as large as its error.
    distortion = _DISTORTION * (loss.value**2 + loss.stderr**2)
    scale_stderr = float(np.linalg.norm([gain * loss.stderr, truncation, distortion]))
    widened = np.column_stack([posterior.covariance_factor, scale_stderr * posterior.mean])
    return CumulantFit(
        replace(
            posterior,
            mean=gain * posterior.mean,
            covariance_factor=gain * widened,
            prior=gain * posterior.prior,
        ),
        *plain.significance(problem.tested, posterior.variance_scale),
        nuisance=nuisance[:static_values],
        detuning_hz=residuals.detuning_hz(nuisance, np.linalg.norm(covariance_factor, axis=1)),
        signals=signals,
        back_action=back_action,
        truncation=truncation,
        scale_stderr=scale_stderr,
    )


def _signals(kernels: Floats, posterior: Posterior) -> Floats:
    return np.einsum("bnek,bk->ne", kernels, posterior.mean.reshape(len(kernels), -1))


def _truncation(signals: Floats, decays: Floats) -> float:
    third = np.abs(signals[:, ~TRANSLATION]).max(axis=1)
    return float(np.clip(_TRUNCATION_GROWTH * (third @ third) / (decays @ decays), _LEAST_TRUNCATION, 1))


def _weights(rows: Rows, signals: Floats) -> Floats:
    """Each train's share of the information on the signal's size."""
    information = ((rows.jacobian @ signals[..., None]) ** 2).sum(axis=(1, 2)) + 1e-300
    return information / information.sum()


def _fit_with_loss(
    rows: Rows, kernels: Floats, directions: Floats, family: Family, posterior: Posterior
) -> tuple[Posterior, Floats, Floats]:
    """Gauss–Newton steps in the unknowns of back-action, which are appended to the nuisance parameters.

    Losses count from their mean here, or the prior would shrink the cumulant and call it a gain. Each
    cycle's own loss stays additive, or a cumulant that acts like a detuning could grow to fit the noise.
    """
    common, start = np.zeros(directions.shape[1]), None
    for _ in range(_MOST_STEPS):
        signals = _signals(kernels, posterior)
        weights, (kept, jacobian) = _weights(rows, signals), kept_shares(directions, common)
        relative = kept / (weights @ kept)
        jacobian = (jacobian - np.outer(relative, weights @ jacobian)) / (weights @ kept)
        columns = rows.design(signals[..., None] * jacobian[:, None])
        designs = [rows.design(kernel * relative[:, None, None]) for kernel in kernels]
        regression = Regression(rows.data + columns @ common, designs, np.hstack([rows.nuisance, columns]))
        posterior = regression.fit(family, start)
        nuisance, covariance_factor = regression.nuisance(posterior)
        step = nuisance[-len(common)] - common[0]
        common[0], start = common[0] + step, posterior.tuning
        if weights @ (step * jacobian[:, 0]) ** 2 < _SETTLED**2:
            break
    return posterior, nuisance, covariance_factor


def shortest_of_each_cycle(sequences: Sequence[PulseSequence]) -> list[PulseSequence]:
    """Those trains whose cycle no other train plays fewer times."""
    cycles, repetitions = (
        _cycle_numbers(sequences),
        np.array([sequence.repetitions for sequence in sequences]),
    )
    fewest = [repetitions[cycles == cycle].min() for cycle in cycles]
    return list(compress(sequences, repetitions == fewest))


def loss_directions(sequences: Sequence[PulseSequence], decays: Floats) -> Floats:
    """b·decay of each train for a unit of each unknown: the common b, then each cycle's own parts."""
    durations, cycles = np.array([sequence.duration for sequence in sequences]), _cycle_numbers(sequences)
    exposure = durations * np.median(decays / durations)
    own = np.eye(cycles.max() + 1)[cycles]
    return np.column_stack([_STRENGTH * exposure, _SCATTER * exposure[:, None] * own, _STEADY_SCATTER * own])


def kept_shares(directions: Floats, unknowns: Floats) -> tuple[Floats, Floats]:
    """The share of its signal that each train keeps, and the derivatives by the unknowns."""
    kept = 1 / np.maximum(1 + directions @ unknowns, 0.5)
    return kept, -(kept**2)[:, None] * directions


@dataclass(frozen=True, eq=False)
class BackAction:
    """What the fit makes of back-action.

    Attributes:
        kept: The share of its signal that each train keeps. All 1 unless `measured`.
        loss: The share of the whole signal that is lost.
        measured: Whether trains of different lengths show the loss. If not, its error is the prior's.
    """

    kept: Floats
    loss: Estimate
    measured: bool

    @classmethod
    def fitted(
        cls, directions: Floats, unknowns: Floats, covariance_factor: Floats, weights: Floats
    ) -> BackAction:
        """From the unknowns, a square root of their covariance, and each train's share of the information."""
        kept, jacobian = kept_shares(directions, unknowns)
        stderr = float(np.linalg.norm(weights @ jacobian @ covariance_factor))
        if stderr < _NARROWED * np.linalg.norm(weights @ jacobian):
            return cls(kept, Estimate(float(1 - weights @ kept), stderr), measured=True)
        return cls(np.ones_like(kept), Estimate(0.0, stderr), measured=False)

    def check(self, *, detected: bool) -> Check:
        if not detected:
            return Check("back_action", "skipped", "There is no signal for back-action to bias.")
        loss, stderr = self.loss.value, self.loss.stderr
        if not self.measured:
            message = (
                "Back-action was not measured: play some cycles at a second repetition count. A bath as "
                f"small as one qubit would make the result low by about {stderr:.0%}, which the error bars "
                "allow for."
            )
            return Check("back_action", "skipped", message)
        figures, size = {"loss": loss, "loss_stderr": stderr}, f"{loss:.1%} ± {stderr:.1%}"
        if abs(loss) < max(_CLEAR * stderr, _NOTABLE):
            return Check(
                "back_action", "pass", f"Trains of different lengths agree: the loss is {size}.", figures
            )
        message = (
            f"Back-action biases the signal: the probe disturbs the bath, and the trains' loss is {size}. "
            "The spectra beyond S̃⁽⁺⁾ are extrapolated to short trains. Fewer repetitions reduce the bias."
        )
        return Check("back_action", "warn", message, figures)


def _cycle_numbers(sequences: Sequence[PulseSequence]) -> np.ndarray:
    numbers: dict[tuple, int] = {}
    return np.array(
        [
            numbers.setdefault((sequence.cycle, sequence.pulses, sequence.phi_r), len(numbers))
            for sequence in sequences
        ]
    )
