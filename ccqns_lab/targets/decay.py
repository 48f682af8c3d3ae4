"""From decay points to a result."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Series
from ccqns_lab.inference.checks import goodness_check, judge
from ccqns_lab.inference.decays import DecayData
from ccqns_lab.inference.result import Result
from ccqns_lab.inference.search import search
from ccqns_lab.inference.solver import Fit, Solver
from ccqns_lab.targets.psd import noise_model, tabulate

_FEWEST_POINTS = 5
_FOLDS = 5
# Error bars on lab data are often somewhat small, so it takes more to refute a fit than with counts.
_TOLERANCE = 2.0
_GRID_POINTS = 600
_MOST_CURVES_DRAWN = 12


@serial_algebra
def analyze_decay(points: Sequence[DecayPoint], *, model: str | None = None) -> Result:
    """Estimate the spectrum from Ramsey, echo, CPMG and XY decays that share one unknown contrast.

    Args:
        points: The measured coherences, in any order, with or without error bars.
        model: A named model to fit as well, such as `white + line`.
    """
    data = decay_data(points)
    found = search(data)
    solver, fit = found.solver, found.established()
    values, covariance = solver.posterior(fit)
    noise = noise_model(solver, fit, values, covariance, statics=False)
    checks = (
        goodness_check(found.fit, data.curves, tolerance=_TOLERANCE),
        _held_out_check(solver, fit, data),
    )
    warnings = list(found.doubts())
    if missing := int(np.isnan(data.given).sum()):
        warnings.append(
            f"{missing} points have no error bar. Theirs is taken from the scatter between neighbouring "
            f"points, about {np.median(data.stderr[np.isnan(data.given)]):.2g}."
        )
    grid = np.append(0, np.geomspace(data.cells.resolution / 4, data.cells.top, _GRID_POINTS))
    result = Result(
        target="decay",
        status="inconsistent" if any(check.verdict == "fail" for check in checks) else "converged",
        spectra=tabulate(noise, solver, fit, grid),
        lines=noise.lines,
        checks=checks,
        warnings=tuple(warnings),
        estimates={"contrast": Estimate(float(values[0]), float(np.sqrt(covariance[0, 0])))},
        diagnostics=(_curves_plot(data, data.predict(fit.spectrum, fit.values)),),
        model=noise,
    ).with_failures_warned()
    if model is None:
        return result
    from ccqns_lab.inference.named import with_named_model

    return with_named_model(result, model, solver, fit)


def decay_data(points: Sequence[DecayPoint]) -> DecayData:
    if (timed := len({(point.pulses, point.total) for point in points if point.total > 0})) < _FEWEST_POINTS:
        raise InputError(
            f"A spectrum needs at least {_FEWEST_POINTS} different decay points, but there are {timed}."
        )
    coherence = np.array([point.coherence for point in points])
    if np.quantile(coherence, 0.95) <= max(-np.quantile(coherence, 0.05), 0):
        raise InputError(
            "The coherence must start positive and decay towards 0, but is mostly negative or zero."
        )
    return DecayData(points)


def _held_out_check(solver: Solver, fit: Fit, data: DecayData) -> Check:
    """Predict each point from a fit of the same form that left it out."""
    fold = np.arange(len(data.points)) % _FOLDS
    errors, scores = np.empty((2, len(fold)))
    for index in range(_FOLDS):
        held = fold == index
        without = solver.refit(fit, ~held)
        residual, jacobian = (part[held] for part in solver.linearised(without, data))
        spread = (jacobian * np.linalg.solve(without.curvature, jacobian.T).T).sum(axis=1) / without.inflation
        errors[held], scores[held] = residual * data.stderr[held], residual**2 / (1 + spread)
    verdict, p = judge(scores.sum(), len(scores), _TOLERANCE)
    rms = float(np.sqrt(np.mean(errors**2)))
    message = (
        f"Points left out of the fit, a fifth at a time, are predicted to {rms:.3f} rms, "
        f"or χ² = {scores.mean():.2f} a point."
    )
    return Check(
        "holdout", verdict, message, {"rms_error": rms, "chi2_per_point": float(scores.mean()), "p_value": p}
    )


def _curves_plot(data: DecayData, predicted: Floats) -> Diagnostic:
    # Short scans of the spacing around a resonance lie on top of each other only against the spacing.
    scans = all(np.ptp(data.total[rows]) < 2 * data.total[rows].min() for rows in data.curves.values())
    times = 1e6 * data.total / [max(point.pulses, 1) if scans else 1 for point in data.points]
    largest = sorted(data.curves, key=lambda label: -data.curves[label].sum())[:_MOST_CURVES_DRAWN]
    series = []
    for label, rows in data.curves.items():
        if label in largest:
            series.append(Series(label, times[rows], data.coherence[rows], data.stderr[rows]))
            series.append(Series(label, times[rows], predicted[rows], curve=True))
    x_label = "Pulse spacing (µs)" if scans else "Total time (µs)"
    wide = bool(times.min() > 0 and times.max() > 30 * times.min())
    return Diagnostic("decay", "Decays and the fit", x_label, "Coherence", tuple(series), log_x=wide)
