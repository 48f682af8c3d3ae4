"""What decay curves add to a result: their times, readout, fringes, checks and plots."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Series
from ccqns_lab.fitting.checks import judge
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.holdout import decay_holdout
from ccqns_lab.fitting.repeats import MergedDecays, decay_of
from ccqns_lab.likelihoods.curves import Sweep
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.results.result import Result
from ccqns_lab.targets.curve_times import TimedCurve, disagreement, timed_curves, with_own_times

# A curve whose coherence stays above this has not shown its floor.
_UNFINISHED = 0.2
_MOST_LISTED, _MOST_DRAWN = 12, 8
_PANELS = {"ramsey": "Ramsey", "t1": "Relaxation", "spin_lock": "Spin locking"}
_READINGS = {"coherence": "Coherence", "signal": "Signal", "counts": "Mean outcome, 1 − 2·ones/shots"}
_NO_T1 = (
    "T1 is not known, so the spectrum includes it: relaxation adds 1/(4·T1) at every frequency. "
    "Add a `t1` curve, or give `--t1-us`."
)
_ONLY_RAMSEY = (
    "Ramsey alone cannot tell fast noise from a static spread that is not Gaussian, which an echo would "
    "undo. So the spectrum may be far too high, and no echo time is given. Measure an echo."
)
_NO_SIGNAL = (
    "No curve shows a clear contrast: none changes beyond its noise. There is no signal, or it decays before "
    "the first point or long after the last. Check the readout, and measure from short times to the floor."
)
_DEAD_TIME = (
    "A sweep with pulses begins at the time 0, so its axis may lack a dead time. That would shift the lines "
    "and add false ones. Give it to `ccqns import` as `--time-offset-ns`."
)
# How often noise alone may pass for a signal.
_FALSE_SIGNAL = 1e-4
# A row this many errors from the fit is no noise. Calibration points are the last 2 to so many of a sweep.
_FAR_OFF, _MOST_CALIBRATION_POINTS = 5.0, 4


def with_decays(result: Result, fit: Fit) -> Result:
    if (part := fit.part(DecayLikelihood)) is None:
        return result
    data, rows, nuisance = part
    result = replace(
        result,
        checks=(*result.checks, decay_holdout(fit, data, rows)),
        diagnostics=(*_plots(data, data.predict(fit.noise, nuisance)), *result.diagnostics),
    )
    if fit.likelihood is data and (refusal := _no_signal(fit, data)):
        given = {
            key: result.estimates[key]
            for key in ("t1_s",)
            if "relaxation" in fit.noise.held and key in result.estimates
        }
        return replace(result, checks=(*result.checks, refusal), lines=(), estimates=given)
    curves = timed_curves(fit, data, nuisance)
    times, reasons = with_own_times(result.estimates, curves, _without_floor(fit, data, curves))
    hints = _calibration_hint(data, fit.linear.residual[rows])
    return replace(
        result,
        checks=(*result.checks, *_repeats_check(data, curves)),
        warnings=(*result.warnings, *reasons, *_pooling(data), *hints, *_cautions(fit, data, result)),
        estimates={**times, **dict(_fringes(fit, data)), **dict(_readout(fit, data))},
    )


def _no_signal(fit: Fit, data: DecayLikelihood) -> Check | None:
    """A failed check, unless the fit explains clearly more than a constant for each curve would."""
    curves, weights = data.curves, data.stderr**-2
    # Curves with a natural scale may hold a signal in how their levels differ.
    levels = np.where([point.reading == "signal" for point in curves.points], curves.curve + 1, 0)
    means = np.bincount(levels, weights * curves.value) / np.maximum(np.bincount(levels, weights), 1e-300)
    gain = (weights @ (curves.value - means[levels]) ** 2 - fit.laplace.chi2) / fit.laplace.variance_scale
    # The decay's time and shape were searched for, even where the fit then had no use for them.
    used = max(data.rows - fit.laplace.freedom - len(np.unique(levels)), 0) + 2
    if (
        gain > chdtri(used, _FALSE_SIGNAL)
        or judge(fit.laplace.chi2, fit.laplace.freedom, data.tolerance)[0] == "fail"
    ):
        return None
    return Check("signal", "fail", _NO_SIGNAL, {"chi2_gain": float(gain)})


def _without_floor(fit: Fit, data: DecayLikelihood, curves: Sequence[TimedCurve]) -> list[str]:
    """The times that the fit has only from its guess at an offset, which could as well be far longer."""
    merged = data.curves.sweeps if isinstance(data, MergedDecays) else ()
    decays = [decay_of(data.curves, sweep.rows, np.zeros(0)) for sweep in merged] + [
        curve.decay for curve in curves
    ]
    if (
        sum(not part.is_slow for part in fit.likelihood.parts) > 1
        or not decays
        or any(decay.shows_floor for decay in decays)
    ):
        return []
    offsets = (
        fit.estimate({f"offset{sweep.curve}": 1}).is_clear or sweep.reading == "signal"
        for sweep in data.curves.sweeps
    )
    return ["t2_star_s", "t2_echo_s", *["t1_s"] * ("relaxation" not in fit.noise.held)] * all(offsets)


def _repeats_check(data: DecayLikelihood, curves: Sequence[TimedCurve]) -> list[Check]:
    """The worse of what the curves' own times and, as merging hides it from the fit, their shapes say."""
    checks = [check] if (check := disagreement(curves)) else []
    if isinstance(data, MergedDecays):
        chi2, freedom = map(float, data.misfit)
        verdict, p = judge(chi2, freedom, data.tolerance)
        message = (
            f"{len(data.own):,} curves that repeat a sequence were merged. Each with its own contrast and "
            f"offset, they {'follow' if verdict == 'pass' else 'depart from'} one shape with "
            f"χ² = {chi2 / freedom:.2f} a degree of freedom."
        )
        checks.append(
            Check("repeats", verdict, message, {"chi2": chi2, "degrees_of_freedom": freedom, "p_value": p})
        )
    return sorted(checks, key=lambda check: ("fail", "warn", "pass").index(check.verdict))[:1]


def _pooling(data: DecayLikelihood) -> Iterator[str]:
    if names := (data.measured if isinstance(data, MergedDecays) else data.curves).differ_in:
        yield (
            f"The curves differ in {' and '.join(map(repr, names[:_MOST_LISTED]))}, and one spectrum is "
            "fitted to them all. If that changes the noise, pick one value with `--where`."
        )


def _calibration_hint(data: DecayLikelihood, residual: Floats) -> Iterator[str]:
    for sweep in (sweep for sweep in data.curves.sweeps if len(sweep.rows) > 3 * _MOST_CALIBRATION_POINTS):
        body, end = np.split(np.abs(residual[sweep.rows]), [-_MOST_CALIBRATION_POINTS])
        if end.max() > max(_FAR_OFF, 1.5 * body.max()):
            yield (
                f"The last points of {sweep.label} lie far off the fit. If they are the calibration of "
                "|0⟩ and |1⟩, leave them out, or give `ccqns import` their number as `--calibration-points`."
            )
            return


def _cautions(fit: Fit, data: DecayLikelihood, result: Result) -> Iterator[str]:
    is_held, fast = "relaxation" in fit.noise.held, sum(not part.is_slow for part in fit.likelihood.parts)
    if not (is_held or data.sweeps_of("t1") or fast > 1):
        yield _NO_T1
    if is_held and result.checks[0].verdict != "pass":
        t1_us = 1e6 / fit.noise.static("relaxation")
        yield f"T1 is held at {t1_us:.4g} µs, so no coherence can outlast twice that. Check it."
    if fast == 1 and {sweep.kind for sweep in data.curves.sweeps} - {"t1"} == {"ramsey"}:
        yield _ONLY_RAMSEY
    if len(result.lines) > 1 and any(point.flips and not point.total for point in data.points):
        yield _DEAD_TIME
    left, curves = np.abs(data.response.coherence(fit.noise)[0]), data.curves
    unfinished = [
        label
        for curve, label in enumerate(curves.labels)
        if left[curves.curve == curve].min() > _UNFINISHED and fit.estimate({f"offset{curve}": 1}).is_clear
    ]
    if unfinished:
        yield (
            f"The offset of {'; '.join(unfinished[:_MOST_LISTED])} is extrapolated, as the coherence "
            "never falls near 0 there. It trades against the spectrum, and could hide a wrong time axis."
        )
    if (missing := data.curves.without_errors).any():
        yield (
            f"{missing.sum()} points have no error bar. Theirs is taken from the scatter between "
            f"neighbouring points, about {np.median(data.stderr[missing]):.2g}."
        )


def _readout(fit: Fit, data: DecayLikelihood) -> Iterator[tuple[str, Estimate]]:
    """The first curve's contrast and any offset, then those of the curves that clearly differ from it."""

    def estimate(name: str, *signed: tuple[int, int]) -> Estimate:
        parts = {"initial": 1, "offset": -1} if name == "contrast" else {"offset": 1}
        return fit.estimate(
            {f"{part}{curve}": sign * own for curve, sign in signed for part, own in parts.items()}
        )

    for name in ("contrast", "offset"):
        first = estimate(name, (0, 1))
        if name == "contrast" or first.is_clear:
            yield name, first
        for curve, label in list(enumerate(data.curves.labels))[1:_MOST_LISTED]:
            difference = estimate(name, (curve, 1), (0, -1))
            if difference.is_clear:
                yield f"{name} ({label})", estimate(name, (curve, 1))


def _fringes(fit: Fit, data: DecayLikelihood) -> Iterator[tuple[str, Estimate]]:
    """Each Ramsey sweep's strongest fringe and, if it beats, each frequency in rising order."""
    names = np.array(data.nuisance_names)
    sweeps = [
        [
            (fit.estimate({frequency: 1 / (2 * np.pi)}, "Hz"), fit.estimate({share: 1}))
            for frequency, _, share in names[indices].T.tolist()
        ]
        for indices in data.fringes.values()
    ]
    if isinstance(data, MergedDecays):
        sweeps += [list(decay.fringes) for decay in data.own.values() if decay.fringes and decay.has_signal]
    for number, fringes in enumerate(sweeps):
        prefix = f"ramsey{number + 1}_" if number else ""
        clear = sorted(
            (fringe for fringe in fringes if fringe[0].is_clear), key=lambda fringe: fringe[0].value
        )
        if clear:
            yield f"{prefix}fringe_hz", _strongest(clear)
        if len(clear) > 1:
            yield from ((f"{prefix}fringe_{index}_hz", hertz) for index, (hertz, _) in enumerate(clear, 1))


def _strongest(fringes: Sequence[tuple[Estimate, Estimate]]) -> Estimate:
    """The frequency of the largest amplitude. Of several that tie, as in a triplet, it is the middle one."""
    ranked = sorted(fringes, key=lambda fringe: -abs(fringe[1].value))
    top = ranked[0][1]
    tied = [
        hertz
        for hertz, size in fringes
        if abs(top.value) - abs(size.value) <= 3 * np.hypot(top.stderr, size.stderr)
    ]
    return tied[len(tied) // 2] if len(tied) % 2 else ranked[0][0]


def _plots(data: DecayLikelihood, predicted: Floats) -> Iterator[Diagnostic]:
    """One plot for each kind of sequence and reading, with a few sweeps in each."""
    panels = defaultdict(list)
    for sweep in data.curves.sweeps:
        panels[_PANELS.get(sweep.kind, "Decoupling"), sweep.reading, _swept(data, sweep)].append(sweep)
    parts = [
        (key, sweeps[first : first + _MOST_DRAWN])
        for key, sweeps in panels.items()
        for first in range(0, min(len(sweeps), 3 * _MOST_DRAWN), _MOST_DRAWN)
    ]
    for number, ((title, reading, swept), sweeps) in enumerate(parts):
        x, x_label = _abscissa(data, sweeps, swept)
        value, series = data.curves.value, []
        for sweep in sweeps:
            rows = sweep.rows
            residual = (value[rows] - predicted[rows]) / data.stderr[rows]
            series.append(Series(sweep.label, x[rows], value[rows], data.stderr[rows], residual=residual))
            series.append(Series(sweep.label, x[rows], predicted[rows], curve=True))
        ends = [x[sweep.rows].max() for sweep in sweeps]
        shown = np.concatenate([x[sweep.rows] for sweep in sweeps])
        wide = shown.min() > 0 and (max(ends) > 10 * min(ends) or shown.max() > 8 * np.median(shown))
        name = f"decay{number + 1}" if number else "decay"
        yield Diagnostic(
            name, f"{title}: data and fit", x_label, _READINGS[reading], tuple(series), log_x=bool(wide)
        )


def _swept(data: DecayLikelihood, sweep: Sweep) -> str:
    points = [data.curves.points[row] for row in sweep.rows]
    if sweep.kind == "spin_lock" and len({point.rabi for point in points}) > len(
        {point.total for point in points}
    ):
        return "rabi"
    # Short scans around a resonance lie on top of each other only against the spacing.
    spacing = data.response.filters.spacing[sweep.rows]
    return "spacing" if points[0].flips and 0 < np.ptp(spacing) < 2 * spacing.min() else "time"


def _abscissa(data: DecayLikelihood, sweeps: Sequence[Sweep], swept: str) -> tuple[Floats, str]:
    if swept == "rabi":
        return np.array([point.rabi or 0 for point in data.curves.points]) / (2e6 * np.pi), "Rabi rate (MHz)"
    times = data.response.filters.spacing if swept == "spacing" else data.curves.total
    longest = max(times[sweep.rows].max() for sweep in sweeps)
    scale, unit = (1e3, "ms") if longest > 2e-3 else (1e6, "µs")
    return scale * times, f"{'Pulse spacing' if swept == 'spacing' else 'Total time'} ({unit})"
