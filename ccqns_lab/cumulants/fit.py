"""The continuous fit of a causal cumulant to the departures from Gaussian, classical noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccqns_lab.analysis.result import Check, Estimate
from ccqns_lab.arrays import Floats
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.cumulants.basis import LagBasis
from ccqns_lab.cumulants.departures import TRANSLATION, Departures
from ccqns_lab.cumulants.regression import Family, Posterior, Regression, Roots

SIGNIFICANT = 3.0
"""The significance, in standard deviations, from which a signal is called."""

# A signal falls by back-action·(decay over the train). A bath of one qubit has about 0.15.
_ASSUMED_BACK_ACTION, _MEASURED_BACK_ACTION = 0.15, 2.0
_NOTABLE_LOSS = 0.01


@dataclass(frozen=True, eq=False)
class CumulantFit:
    """The cumulant in the limit of a probe that does not disturb the bath.

    Attributes:
        sigma: How strongly the data reject a vanishing cumulant, in standard deviations.
        nuisance: Corrections to the statics and the readout, as `Departures` takes them.
        signals: What the cumulant adds to each train's logarithm, shape (trains, 12).
        back_action: The share of the signal that the shortest trains lose. None without two repetition counts.
    """

    posterior: Posterior
    sigma: float
    p_value: float
    nuisance: Floats
    detuning_hz: Estimate
    signals: Floats
    back_action: Estimate | None


def fit_cumulant(
    departures: Departures, basis: LagBasis, brackets: Sequence[str], family: Family, tested: Sequence[Roots]
) -> CumulantFit:
    """Fit the cumulants with these brackets jointly. `tested` is the fixed prior of the significance test."""
    trains = departures.response.trains
    kernels = [
        np.stack(each) for each in zip(*(basis.kernels(train, brackets) for train in trains), strict=True)
    ]
    sensitivity = np.sqrt(sum((each**2).sum(axis=2) for each in kernels))
    rows = departures.rows(TRANSLATION if brackets[0].count("-") % 2 else ~TRANSLATION, sensitivity)
    designs = [rows.design(each) for each in kernels]
    plain = Regression(rows.data, designs, rows.nuisance)
    posterior = plain.fit(family)
    sigma, p_value = plain.significance(tested, posterior.inflation)

    signals = sum(
        kernel @ part for kernel, part in zip(kernels, np.split(posterior.mean, len(kernels)), strict=True)
    )
    durations = np.array([each.duration for each in departures.sequences])
    exposure = durations * np.median(departures.decays / durations)
    shortest = shortest_of_each_cycle(departures.sequences)
    measured = not all(shortest)
    loss = exposure * (_MEASURED_BACK_ACTION if measured else _ASSUMED_BACK_ACTION)
    lost = rows.design(-(signals * loss[:, None])[..., None])
    full = Regression(rows.data, designs, np.hstack([rows.nuisance, lost]))
    posterior = full.posterior(family, posterior.tuning)
    nuisance, stderr = full.nuisance(posterior)
    typical = float(np.median(loss[shortest]))
    return CumulantFit(
        posterior=posterior,
        sigma=sigma,
        p_value=p_value,
        nuisance=nuisance[:-1],
        detuning_hz=departures.detuning_hz(nuisance, stderr),
        signals=signals,
        back_action=Estimate(typical * float(nuisance[-1]), typical * float(stderr[-1]))
        if measured
        else None,
    )


def shortest_of_each_cycle(sequences: Sequence[PulseSequence]) -> list[bool]:
    """Whether no other train plays the same cycle fewer times."""
    fewest: dict[tuple, int] = {}
    for each in sorted(sequences, key=lambda each: -each.repetitions):
        fewest[each.cycle, each.pulses, each.phi_r] = each.repetitions
    return [each.repetitions == fewest[each.cycle, each.pulses, each.phi_r] for each in sequences]


def back_action_check(fit: CumulantFit) -> Check:
    """Whether a cycle's signal grows more slowly than its repetitions, as when the probe drains the bath."""
    loss = fit.back_action
    if fit.sigma <= SIGNIFICANT:
        return Check("back_action", "skipped", "There is no signal for back-action to bias.")
    if loss is None:
        message = (
            "Back-action was not measured: play some cycles at a second repetition count. "
            "The error bars allow for as much as a bath of one qubit shows."
        )
        return Check("back_action", "skipped", message)
    figures = {"loss": loss.value, "loss_stderr": loss.stderr}
    size = f"{loss.value:.1%} ± {loss.stderr:.1%}"
    if loss.value < max(SIGNIFICANT * loss.stderr, _NOTABLE_LOSS):
        return Check(
            "back_action",
            "pass",
            f"Two repetition counts agree: back-action takes {size} of the signal.",
            figures,
        )
    message = (
        f"Back-action biases the result: the probe disturbs the bath, and the shorter trains lose {size} of their "
        "signal. The comb is low by that much, and the continuous estimate is corrected. Fewer repetitions reduce it."
    )
    return Check("back_action", "warn", message, figures)
