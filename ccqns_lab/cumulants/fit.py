"""The continuous fit of a causal cumulant to the departures from Gaussian, classical noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.analysis.result import Check, Estimate
from ccqns_lab.arrays import Floats
from ccqns_lab.cumulants.back_action import BackAction, kept_shares, loss_directions
from ccqns_lab.cumulants.basis import LagBasis
from ccqns_lab.cumulants.departures import TRANSLATION, Departures, Rows
from ccqns_lab.cumulants.regression import Family, Posterior, Regression, Roots
from ccqns_lab.errors import InputError

SIGNIFICANT = 3.0
"""The significance, in standard deviations, from which a signal is called."""

# The next order of a non-Gaussian bath scales all signals alike, so no fit can see it. For squared Gaussian
# noise it grows with the square of the third order over the second, by about this factor.
_LEAST_TRUNCATION, _TRUNCATION_GROWTH = 0.02, 8.0
_MOST_STEPS = 4
# The share of a signal by which back-action may still move when the steps end.
_SETTLED = 0.01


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
        nuisance: Corrections to the statics and the readout, as `Departures` takes them.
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


def fit_cumulant(departures: Departures, basis: LagBasis, problem: Problem) -> CumulantFit:
    trains, family = departures.response.trains, problem.family
    kernels = np.stack([basis.kernels(train, problem.brackets) for train in trains], axis=1)
    sensitivity = np.sqrt(np.einsum("bnek,bnek->ne", kernels, kernels))
    modelled = TRANSLATION if problem.brackets[0].count("-") % 2 else ~TRANSLATION
    if not departures.sees(sensitivity):
        raise InputError(f"The measurements must include {problem.needed}, but do not.")
    rows = departures.rows(modelled, sensitivity)
    plain = Regression(rows.data, [rows.design(each) for each in kernels], rows.nuisance)
    directions = loss_directions(departures.sequences, departures.decays)
    posterior, nuisance, spread = _fit_with_loss(rows, kernels, directions, family, plain.first_guess(family))
    statics, signals = rows.nuisance.shape[1], _signals(kernels, posterior)
    back_action = BackAction.fitted(directions, nuisance[statics:], spread[statics:], _weights(rows, signals))
    gain = 1 / (1 - back_action.loss.value)
    truncation = _truncation(signals, departures.decays)
    scale_stderr = float(np.hypot(gain * back_action.loss.stderr, truncation))
    widened = np.column_stack([posterior.spread, scale_stderr * posterior.mean])
    return CumulantFit(
        replace(posterior, mean=gain * posterior.mean, spread=gain * widened, prior=gain * posterior.prior),
        *plain.significance(problem.tested, posterior.inflation),
        nuisance=nuisance[:statics],
        detuning_hz=departures.detuning_hz(nuisance, np.linalg.norm(spread, axis=1)),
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
    information = ((rows.slopes @ signals[..., None]) ** 2).sum(axis=(1, 2)) + 1e-300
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
        weights, (kept, slopes) = _weights(rows, signals), kept_shares(directions, common)
        relative = kept / (weights @ kept)
        slopes = (slopes - np.outer(relative, weights @ slopes)) / (weights @ kept)
        columns = rows.design(signals[..., None] * slopes[:, None])
        designs = [rows.design(each * relative[:, None, None]) for each in kernels]
        regression = Regression(rows.data + columns @ common, designs, np.hstack([rows.nuisance, columns]))
        posterior = regression.fit(family, start)
        nuisance, spread = regression.nuisance(posterior)
        step = nuisance[-len(common)] - common[0]
        common[0], start = common[0] + step, posterior.tuning
        if weights @ (step * slopes[:, 0]) ** 2 < _SETTLED**2:
            break
    return posterior, nuisance, spread
