"""Whether a fit predicts rows that it was not given."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.control.frame import is_periodic
from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Check, Diagnostic, Series
from ccqns_lab.fitting.checks import judge
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.likelihoods.trains import TrainLikelihood

_TOLERANCE = 2.0
_CLEAR_TREND = 3.5
_FOLDS = 5


def sequence_holdout(
    fit: Fit, data: TrainLikelihood, all_rows: np.ndarray
) -> tuple[Check, tuple[Diagnostic, ...]]:
    """Fit without the hold-outs, and set their residuals against the prediction's covariance."""
    held = _held_out(data.sequences)
    if not held:
        message = "No sequence outside the comb family was measured. `ccqns run` adds four."
        return Check("holdout", "skipped", message), ()
    own = data.rows_of({data.sequences[index].name for index in held})
    without = fit.without(rows := all_rows[own])
    residual, covariance = without.predicts(rows)
    chi2 = float(residual @ np.linalg.solve(covariance, residual))
    verdict, p = judge(chi2, len(residual), _TOLERANCE)
    message = (
        f"{len(held)} sequences left out of the fit are predicted with χ² = {chi2 / len(rows):.2f} a setting"
    )
    figures = {"chi2": chi2, "settings": len(rows), "p_value": p}
    if not isinstance(data, TomographyLikelihood):
        return Check("holdout", verdict, f"{message}.", figures | {"settings": len(rows) // 3}), ()

    # Slow noise that the fit has missed would show as more decay, growing as |F(0)|².
    slow, white = fit.linear.along_boxes(DEPHASING, np.zeros(2), data.bins.edges[[1, -1]])[rows].T
    trend, trend_error = (part[0] for part in _regress(slow[:, None], residual, covariance))
    sigmas = trend / trend_error
    if abs(sigmas) > _CLEAR_TREND and verdict == "pass":
        verdict = "warn"
    predicted = data.predict(without.noise, without.nuisance[: len(data.nuisance_names)])
    largest = float(np.abs(data.mean - predicted.clip(-1, 1))[data.measured][own].max())
    message += f", and at worst {largest:.3f} off. Their decay " + (
        f"departs from the prediction with |F(0)| ({sigmas:+.1f}σ): the slowest noise is misjudged."
        if abs(sigmas) > _CLEAR_TREND
        else f"shows no trend with |F(0)| ({sigmas:+.1f}σ)."
    )
    figures |= {"largest_error": largest, "trend_sigmas": sigmas}

    excess, error = _regress(white[:, None] * (data.owner[own, None] == held), residual, covariance)
    trains = [data.response.trains[index] for index in held]
    at_zero = np.array([np.linalg.norm(train.area) / train.sequence.duration for train in trains])
    plot = Diagnostic(
        "holdout",
        "Hold-out sequences: decay beyond the prediction",
        "|F(0)| / duration",
        "Excess, as white Re S̃⁽⁺⁾ (1/s)",
        (Series("measured", at_zero, excess, error), Series("predicted", at_zero, 0 * at_zero, curve=True)),
    )
    return Check("holdout", verdict, message, figures), (plot,)


def decay_holdout(fit: Fit, data: CoherenceLikelihood, rows: np.ndarray) -> Check:
    """Predict each point from a fit of the same form that left it out."""
    errors, scores = np.empty((2, len(rows)))
    for fold in range(_FOLDS):
        held = slice(fold, None, _FOLDS)
        without = fit.without(rows[held])
        residual, covariance = without.predicts(rows[held])
        errors[held] = residual * data.stderr[held]
        scores[held] = residual**2 * without.laplace.variance_scale / np.diag(covariance)
    verdict, p = judge(scores.sum(), len(scores), _TOLERANCE)
    rms = float(np.sqrt(np.mean(errors**2)))
    message = (
        f"Points left out of the fit, a fifth at a time, are predicted to {rms:.2g} rms, "
        f"or χ² = {scores.mean():.2f} a point."
    )
    figures = {"rms_error": rms, "chi2_per_point": float(scores.mean()), "p_value": p}
    return Check("holdout" if fit.likelihood is data else "holdout_decays", verdict, message, figures)


def _held_out(sequences: Sequence[PulseSequence]) -> list[int]:
    """The sequences named as hold-outs, or else a minority that repeat no cycle."""
    for test in (
        lambda each: each.purpose.is_holdout,
        lambda each: not isinstance(each, PairSequence) and (each.repetitions == 1 or not is_periodic(each)),
    ):
        held = [index for index, sequence in enumerate(sequences) if test(sequence)]
        if 0 < 2 * len(held) <= len(sequences):
            return held
    return []


def _regress(columns: Floats, residual: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Each column's own least-squares coefficient, and its error."""
    weighted = np.linalg.solve(covariance, columns)
    information = (columns * weighted).sum(axis=0) + 1e-60
    return residual @ weighted / information, information**-0.5
