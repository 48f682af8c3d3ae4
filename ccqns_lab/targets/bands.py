"""Which measurement constrains which frequencies, and the figures that sum up a spectrum over decades."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy.optimize import least_squares

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Band, Diagnostic, Estimate, Series, Spectrum
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.likelihoods.coherences import band_of
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.targets.cross_checks import is_quotable

_NEIGHBOURHOOD = 0.2
# Single trains would otherwise chop the bands. This is in log ω.
_SMOOTHING = 0.35
# A bound is given where this many times the fitted value would have shown, by so many errors.
_BOUNDED, _NOTICED, ONE_SIDED_95 = 30.0, 2.0, 1.645
_LARGEST_RISE = 7.0
# A stretch counts as 1/f while its slope lies in this range, over at least this factor in frequency.
_PINK_SLOPES, _PINK_SPAN = (-1.5, -0.6), 5.0
_MOST_PULSES = 1024


def with_bands(result: Result, fit: Fit) -> Result:
    if not fit.likelihood.has_bands or result.model is None:
        return result
    spectrum = result.spectrum()
    omega, resolved = spectrum.omega[1:], np.asarray(spectrum.resolved)[1:]
    squares = fit.linear.along_boxes(DEPHASING, *(omega * [[1 - _NEIGHBOURHOOD], [1 + _NEIGHBOURHOOD]])) ** 2
    near = np.abs(np.log(omega / omega[:, None])) < _SMOOTHING
    shares = {name: squares[rows].sum(axis=0) for name, rows in fit.likelihood.sources.items()}
    # A Ramsey train feels all slow noise, but not where it lies.
    ramsey, everything = shares.pop("Ramsey", 0.0), sum(shares.values()) + 1e-300
    sources = np.array(list(shares))[
        np.argmax([near @ (share / everything) for share in shares.values()], axis=0)
    ]
    located = ((sources == "record") | (everything > ramsey)) & (omega < _highest(fit))
    background = _background(result.model, omega)[0]
    felt = np.sqrt(everything) * background * _BOUNDED > _NOTICED
    # Across a narrow line the background is known as well as beside it.
    lined = np.zeros(len(omega), dtype=bool)
    for line in result.model.lines:
        reach = 3 * max(line.fwhm.value, result.model.bins.width_at(line.center.value))
        lined |= np.abs(omega - line.center.value) < reach
    quotable = is_quotable(fit, omega, spectrum.value[1:])
    resolved, lined = resolved & quotable, lined & is_quotable(fit, omega, background)
    felt, resolved = felt & located, resolved & located
    kinds = np.where(resolved | (lined & felt), "measured", np.where(felt, "bound", "gap"))
    upper = np.where(np.append(False, kinds == "bound"), upper_bounds(fit, spectrum), np.nan)
    spectra = tuple(
        replace(
            each,
            resolved=np.asarray(each.resolved) & np.append(False, resolved),
            upper=upper if each is spectrum else None,
        )
        for each in result.spectra
    )
    estimates = {**result.estimates, **dict(_one_over_f(result.model, omega, kinds == "measured"))}
    bands = tuple(_bands(omega, kinds, np.where(kinds == "gap", "", sources)))
    return replace(result, spectra=spectra, bands=bands, estimates=estimates)


def upper_bounds(fit: Fit, spectrum: Spectrum, channel: Channel = DEPHASING) -> Floats:
    """One-sided 95% bounds, where the background is raised by eᵗ and all else follows as it suits best.

    The prior's cost grows as t², but the data's as (eᵗ − 1)², so a log-normal bound would be far too high.
    """
    index, covariance = fit.noise.channels.index(channel), fit.posterior[1]
    basis, part = fit.noise.backgrounds[index].spline.basis(spectrum.omega), fit.noise.background_slice(index)
    following = covariance[:, part] @ basis.T
    variance = np.einsum("fk,kf->f", basis, following[part])
    of_data = ((fit.laplace.jacobian @ following / variance) ** 2).sum(axis=0) / fit.laplace.variance_scale
    of_prior, rises = (1 / variance - of_data).clip(0), np.linspace(0, _LARGEST_RISE, 500)[:, None]
    costs = np.minimum(of_data, 1 / variance) * np.expm1(rises) ** 2 + of_prior * rises**2
    rise = rises[(costs < ONE_SIDED_95**2).sum(axis=0).clip(max=len(rises) - 1), 0]
    return spectrum.value * np.exp(rise)


def coherence_plot(model: NoiseModel, spectrum: Spectrum) -> Iterator[Diagnostic]:
    """T2 under CPMG, for the pulse counts whose filters lie where the data reach."""
    top = spectrum.omega[np.asarray(spectrum.resolved) | np.isfinite(np.asarray(spectrum.upper))].max(
        initial=0
    )
    found: list[tuple[float, float, float]] = []
    for pulses in 2 ** np.arange(int(np.log2(_MOST_PULSES)) + 1):
        with suppress(InputError):
            time = model.t2(int(pulses))
            if np.pi * pulses / time.value > top or time.value > 4 * np.pi / model.bins.resolution:
                break
            found.append((float(pulses), time.value, time.stderr))
    if len(found) > 1:
        counts, times, errors = np.transpose(found)
        scale, unit = (1e3, "ms") if times[0] > 1e-3 else (1e6, "µs")
        series = (Series("predicted", counts, scale * times, scale * errors),)
        yield Diagnostic(
            "t2_cpmg", "T2 against the number of CPMG pulses", "π pulses", f"T2 ({unit})", series, log_x=True
        )


def _highest(fit: Fit) -> float:
    """Past the ladder's last filter, only its harmonics and smoothness would speak."""
    if (part := fit.part(LadderLikelihood)) is None or sum(
        not part.is_slow for part in fit.likelihood.parts
    ) > 1:
        return np.inf
    return max(band_of(point)[0] for point in part[0].points if point.flips or point.rabi)


def _bands(omega: Floats, kinds: np.ndarray, sources: np.ndarray) -> Iterator[Band]:
    borders = np.concatenate([omega[:1], np.sqrt(omega[1:] * omega[:-1]), omega[-1:]])
    for (kind, source), run in groupby(
        range(len(omega)), lambda index: (str(kinds[index]), str(sources[index]))
    ):
        places = list(run)
        yield Band(float(borders[places[0]]), float(borders[places[-1] + 1]), kind, source)  # type: ignore[arg-type]


def _background(model: NoiseModel, omega: Floats) -> tuple[Floats, Floats]:
    """Its values, and the matrix that gives their logarithms from its parameters."""
    basis = model.noise.backgrounds[0].spline.basis(omega)
    return np.exp(basis @ model.noise.values[model.noise.background_slice()]), basis


def _one_over_f(model: NoiseModel, omega: Floats, measured: np.ndarray) -> Iterator[tuple[str, Estimate]]:
    """A power law through the longest stretch of the background that falls about as 1/f."""
    part, grid = model.noise.background_slice(), np.geomspace(omega[0], omega[-1], 200)
    grid = grid[np.interp(grid, omega, measured) > 0.5]
    if len(grid) < 4:
        return
    values, basis = _background(model, grid)
    slopes = np.log(_background(model, grid * np.e)[0] / _background(model, grid / np.e)[0]) / 2
    pink = (slopes > _PINK_SLOPES[0]) & (slopes < _PINK_SLOPES[1])
    runs = [list(run) for is_pink, run in groupby(range(len(grid)), pink.__getitem__) if is_pink]
    if not runs or grid[(run := max(runs, key=len))[-1]] < _PINK_SPAN * grid[run[0]]:
        return
    # A white floor is fitted along, or it would flatten the law. The frequencies just above show it best.
    used = np.flatnonzero(
        (grid >= grid[run[0]]) & (grid < _PINK_SPAN * grid[run[-1]]) & (slopes > _PINK_SLOPES[0])
    )
    covariance = basis[used] @ model.covariance[part, part] @ basis[used].T
    weights, log_hz, floor = np.diag(covariance) ** -0.5, np.log(grid[used] / (2 * np.pi)), values[used].min()

    def misses(law: Floats) -> Floats:
        return weights * np.log((np.exp(law[0] - law[1] * log_hz) + law[2] * floor) / values[used])

    found = least_squares(
        misses, [np.log(values[used[0]]) + log_hz[0], 1, 0.3], bounds=([-np.inf, 0, 0], np.inf)
    )
    reader = np.linalg.pinv(found.jac) * weights
    level, exponent, errors = (
        float(np.exp(found.x[0])),
        found.x[1],
        np.sqrt(np.diag(reader @ covariance @ reader.T)),
    )
    # Such as the shoulder between two Lorentzians, where the floor takes all.
    if not (_PINK_SLOPES[0] < -exponent < _PINK_SLOPES[1] / 2 and errors[1] < exponent / 2):
        return
    yield "one_over_f_level_at_1hz_per_s", Estimate(level, level * float(errors[0]), "1/s")
    yield "one_over_f_exponent", Estimate(float(exponent), float(errors[1]))
    for key, end in (("from", run[0]), ("to", run[-1])):
        yield f"one_over_f_{key}_hz", Estimate(float(f"{grid[end] / (2 * np.pi):.2g}"), 0.0, "Hz")
