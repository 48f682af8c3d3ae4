"""What the trains of `auto`, and records against time, add to a result."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Diagnostic, Series
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.holdout import decay_holdout
from ccqns_lab.fitting.search import Findings
from ccqns_lab.likelihoods.coherences import band_of
from ccqns_lab.likelihoods.ladder import TITLES, LadderLikelihood
from ccqns_lab.likelihoods.record import RecordLikelihood
from ccqns_lab.results.result import Result
from ccqns_lab.targets.bands import coherence_plot
from ccqns_lab.targets.cross_checks import with_cross_checks
from ccqns_lab.targets.estimates import calibration, with_variations
from ccqns_lab.targets.imperfections import with_imperfections

_MOST_DRAWN = 4


def with_ladder(result: Result, found: Findings, *, brief: bool) -> Result:
    """A `brief` one leaves out the slow checks and plots, which no decision of the policy needs."""
    if (part := (fit := found.fit).part(LadderLikelihood)) is None or (model := result.model) is None:
        return result
    data, rows, nuisance = part
    estimates = dict(
        (*result.estimates.items(), *data.drive.estimates(), *calibration(fit, *data.nuisance_names[:2]))
    )
    result = replace(result, target="psd", estimates=estimates)
    result = with_variations(with_imperfections(result, fit, data), fit, data) if found.explains else result
    result = with_cross_checks(result, fit, data, model)
    if brief:
        return result
    plots = (*coherence_plot(model, result.spectrum()), *_ladder_plots(data, fit, nuisance))
    return replace(
        result,
        checks=(*result.checks, decay_holdout(fit, data, rows)),
        diagnostics=(*plots, *result.diagnostics),
    )


def with_records(result: Result, fit: Fit, channel: Channel = DEPHASING) -> Result:
    own = (
        part for part in fit.parts if isinstance(part.data, RecordLikelihood) and part.data.channel == channel
    )
    if (part := next(own, None)) is None:
        return result
    data, rows, nuisance = part
    expected, series = np.sum(data.signal_and_floor(fit.noise, nuisance), axis=0), []
    for label, is_own in list(data.groups.items())[:_MOST_DRAWN]:
        order = np.flatnonzero(is_own)[np.argsort(data.omega[is_own])]
        hertz = data.omega[order] / (2 * np.pi)
        series.append(Series(label, hertz, data.density[order], residual=fit.linear.residual[rows[order]]))
        series.append(Series(label, hertz, expected[order], curve=True))
    labels = "Records: periodogram and fit", "Frequency (Hz)", "With the floor (1/s)"
    return replace(
        result,
        target="record" if fit.likelihood is data else result.target,
        warnings=(*result.warnings, *data.warnings),
        diagnostics=(
            *result.diagnostics,
            Diagnostic("record", *labels, tuple(series), log_x=True, log_y=True),
        ),
    )


def _ladder_plots(data: LadderLikelihood, fit: Fit, nuisance: Floats) -> Iterator[Diagnostic]:
    """The remaining coherence after each train. Its settings are pooled by least squares."""
    floor, gain = data.floor_and_gain(fit.noise, nuisance)
    information = np.bincount(data.point_of, (gain / data.stderr) ** 2, len(data.points)) + 1e-30
    left = (
        np.bincount(data.point_of, gain * (data.value - floor) / data.stderr**2, len(data.points))
        / information
    )
    fitted, stderr = data.response.coherence(fit.noise)[0], information**-0.5
    kinds, times = np.array([point.kind for point in data.points[:-1]]), data.response.filters.total

    def series(kind: str, x: Floats, *, joined: bool) -> Iterator[Series]:
        # The ground state has nowhere to decay to, and so shows no share.
        own = np.flatnonzero((kinds == kind) & (stderr[:-1] < 1))
        if (own := own[np.argsort(x[own])]).size:
            yield Series(
                TITLES[kind], x[own], left[own], stderr[own], residual=((left - fitted) / stderr)[own]
            )
            if joined:
                yield Series(TITLES[kind], x[own], fitted[own], curve=True)

    decays = tuple(
        curve for kind in ("ramsey", "echo", "t1") for curve in series(kind, 1e6 * times, joined=True)
    )
    yield Diagnostic(
        "decay", "Decays: data and fit", "Total time (µs)", "Remaining coherence", decays, log_x=True
    )
    hertz = np.array([band_of(point)[0] for point in data.points[:-1]]) / (2 * np.pi)
    if trains := tuple(
        curve for kind in ("cpmg", "xy8", "spin_lock") for curve in series(kind, hertz, joined=False)
    ):
        title = "Trains of many lengths, at the peaks of their filters"
        yield Diagnostic("trains", title, "Frequency (Hz)", "Remaining coherence", trains, log_x=True)
