"""What decay curves add to a result: their readout, fringes, checks and plots."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Diagnostic, Estimate, Series
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.holdout import decay_holdout
from ccqns_lab.likelihoods.curves import Sweep
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.results.result import Result

# A curve whose coherence stays above this has not shown its floor.
_UNFINISHED = 0.2
_MOST_LISTED, _MOST_DRAWN = 12, 8
_PANELS = {"ramsey": "Ramsey", "t1": "Relaxation", "spin_lock": "Spin locking"}
_READINGS = {"coherence": "Coherence", "signal": "Signal", "counts": "Mean outcome, 1 − 2·ones/shots"}
_NO_T1 = (
    "T1 is not known, so the spectrum includes it: relaxation adds 1/(4·T1) at every frequency. "
    "Add a `t1` curve, or give `--t1-us`."
)


def with_decays(result: Result, fit: Fit) -> Result:
    if (part := fit.part(DecayLikelihood)) is None:
        return result
    data, rows, nuisance = part
    estimates = {**result.estimates, **dict(_fringes(fit, data)), **dict(_readout(fit, data))}
    return replace(
        result,
        checks=(*result.checks, decay_holdout(fit, data, rows)),
        warnings=(*result.warnings, *_cautions(fit, data, result)),
        estimates=estimates,
        diagnostics=(*_plots(data, data.predict(fit.noise, nuisance)), *result.diagnostics),
    )


def _cautions(fit: Fit, data: DecayLikelihood, result: Result) -> Iterator[str]:
    is_held, fast = "relaxation" in fit.noise.held, sum(not part.is_slow for part in fit.likelihood.parts)
    if not (is_held or data.sweeps_of("t1") or fast > 1):
        yield _NO_T1
    if is_held and result.checks[0].verdict != "pass":
        t1_us = 1e6 / fit.noise.static("relaxation")
        yield f"T1 is held at {t1_us:.4g} µs, so no coherence can outlast twice that. Check it."
    contrasts = (fit.estimate({f"initial{k}": 1, f"offset{k}": -1}) for k in range(len(data.curves.labels)))
    if not result.lines and not any(contrast.is_clear for contrast in contrasts):
        yield "No curve shows a clear contrast. Measure from short times until the signal has decayed."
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
    """Each Ramsey sweep's mean fringe frequency and, if it beats, each frequency in rising order."""
    for number, indices in enumerate(data.fringes.values()):
        frequencies, _, shares = np.array(data.nuisance_names)[indices].tolist()
        prefix = f"ramsey{number + 1}_" if number else ""
        weights = np.abs([fit.estimate({name: 1}).value for name in shares])
        hertz = [fit.estimate({name: 1 / (2 * np.pi)}, "Hz") for name in frequencies]
        weights *= [frequency.is_clear for frequency in hertz]
        if weights.any():
            mean = dict(zip(frequencies, weights / weights.sum() / (2 * np.pi), strict=True))
            yield f"{prefix}fringe_hz", fit.estimate(mean, "Hz")
        if np.count_nonzero(weights) > 1:
            shown = sorted(
                (frequency for frequency, weight in zip(hertz, weights, strict=True) if weight),
                key=lambda e: e.value,
            )
            yield from ((f"{prefix}fringe_{index}_hz", each) for index, each in enumerate(shown, 1))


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
        for each in sweeps:
            rows = each.rows
            residual = (value[rows] - predicted[rows]) / data.stderr[rows]
            series.append(Series(each.label, x[rows], value[rows], data.stderr[rows], residual=residual))
            series.append(Series(each.label, x[rows], predicted[rows], curve=True))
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
