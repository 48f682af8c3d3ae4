"""Sequences outside the comb family, and the check that the fit predicts them."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.control.frame import is_periodic
from ccqns_lab.control.requests import holdout_name, is_holdout
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.records import Check, Diagnostic, Series
from ccqns_lab.forward.train import Train
from ccqns_lab.inference.checks import judge
from ccqns_lab.inference.solver import Fit, Solver
from ccqns_lab.inference.tomography import TomographyData

# Alternate gaps are longer and shorter by this share, which becomes |F(0)| over the duration.
_IMBALANCES = (0.0, 0.15, 0.3, 0.5)
_BAND_PERCENTILES = (30, 75, 45, 60)
_GOLDEN = (np.sqrt(5) - 1) / 2
_TOLERANCE = 2.0
_CLEAR_TREND = 3.5


def holdout_sequences(sequences: Sequence[PulseSequence], limits: DriveLimits) -> list[PulseSequence]:
    """Uneven trains of π pulses in the sequences' band, with a growing response at zero frequency."""
    duration = 0.6 * np.median([each.duration for each in sequences])
    longest = min(0.45 * duration, 2.7 * np.median([each.cycle for each in sequences]))
    peaks = [Train.of(each).weight_quantile(0.5) for each in sequences[:: 1 + len(sequences) // 16]]
    width = (
        np.ceil(max(limits.min_width, 2 * np.pi / (limits.max_rabi or np.inf)) / limits.grid - 1e-6)
        * limits.grid
    )
    found = []
    for index, (imbalance, percentile) in enumerate(zip(_IMBALANCES, _BAND_PERCENTILES, strict=True)):
        cycle = round(longest * (1 - 0.07 * index) / limits.grid) * limits.grid
        fitting = 0.7 * (1 - imbalance) * cycle / (width + limits.grid)
        wanted = max(np.percentile(peaks, percentile) * cycle / np.pi, 2)
        count = 2 * int(min(wanted, fitting, limits.max_pulses or np.inf) / 2)
        if count:
            order = np.arange(count)
            gaps = (1 + imbalance * (-1) ** order) * (0.85 + 0.3 * ((order // 2 + index) * _GOLDEN % 1))
            centres = (np.cumsum(gaps) - gaps[0] / 2) * cycle / gaps.sum()
            starts = np.round((centres - width / 2) / limits.grid) * limits.grid
            pulses = tuple(Pulse(start, np.pi, width) for start in starts)
            found.append(PulseSequence(holdout_name(index), cycle, round(duration / cycle), pulses))
    return found


def holdout_check(solver: Solver, fit: Fit, data: TomographyData) -> tuple[Check, tuple[Diagnostic, ...]]:
    """Fit without the hold-outs, and set their residuals against the prediction's covariance."""
    held = _held_out(data.sequences)
    if not held:
        message = "No sequence outside the comb family was measured. `ccqns run` adds four."
        return Check("holdout", "skipped", message), ()
    rows = data.rows_of({data.sequences[index].name for index in held})
    without = solver.refit(fit, ~rows)
    residual, jacobian = (part[rows] for part in solver.linearised(without, data))
    covariance = without.inflation * np.eye(len(residual)) + jacobian @ np.linalg.solve(
        without.curvature, jacobian.T
    )
    chi2 = float(residual @ np.linalg.solve(covariance, residual))
    verdict, p = judge(chi2, len(residual), _TOLERANCE)

    # Slow noise that the fit has missed would show as more decay, growing as |F(0)|².
    slow = fit.linear.lift(data.kernel[:, :1])[rows]
    trend, trend_error = (part[0] for part in _regress(slow, residual, covariance))
    sigmas = trend / trend_error
    if abs(sigmas) > _CLEAR_TREND and verdict == "pass":
        verdict = "warn"
    predicted = data.predict(without.spectrum, without.values[: without.form.nuisances])[0]
    largest = float(np.abs(data.mean - predicted)[data.measured][rows].max())
    message = (
        f"{len(held)} sequences left out of the fit are predicted with χ² = {chi2 / len(residual):.2f} a "
        f"setting, and at worst {largest:.3f} off. Their decay "
    ) + (
        f"departs from the prediction with |F(0)| ({sigmas:+.1f}σ): the slowest noise is misjudged."
        if abs(sigmas) > _CLEAR_TREND
        else f"shows no trend with |F(0)| ({sigmas:+.1f}σ)."
    )
    figures = {
        "chi2": chi2,
        "settings": len(residual),
        "p_value": p,
        "largest_error": largest,
        "trend_sigmas": sigmas,
    }

    white = fit.linear.lift(data.kernel.sum(axis=1, keepdims=True))[rows]
    excess, error = _regress(white * (data.owner[rows, None] == held), residual, covariance)
    trains = [data.response.trains[index] for index in held]
    at_zero = np.array([np.linalg.norm(each.area) / each.sequence.duration for each in trains])
    plot = Diagnostic(
        "holdout",
        "Hold-out sequences: decay beyond the prediction",
        "|F(0)| / duration",
        "Excess, as white Re S̃⁽⁺⁾ (1/s)",
        (Series("measured", at_zero, excess, error), Series("predicted", at_zero, 0 * at_zero, curve=True)),
    )
    return Check("holdout", verdict, message, figures), (plot,)


def _held_out(sequences: Sequence[PulseSequence]) -> list[int]:
    """The sequences named as hold-outs, or else a minority that repeat no cycle."""
    for test in (
        lambda each: is_holdout(each.name),
        lambda each: each.repetitions == 1 or not is_periodic(each),
    ):
        held = [index for index, each in enumerate(sequences) if test(each)]
        if 0 < 2 * len(held) <= len(sequences):
            return held
    return []


def _regress(columns: Floats, residual: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Each column's own least-squares coefficient, and its error."""
    weighted = np.linalg.solve(covariance, columns)
    information = (columns * weighted).sum(axis=0) + 1e-60
    return residual @ weighted / information, information**-0.5
