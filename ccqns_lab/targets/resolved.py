"""The fitted spectrum as a table, with where it can be quoted and which lines could still hide in it."""

from collections import Counter

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Diagnostic, Series, Spectrum
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.search import Findings
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.pairs import PairLikelihood
from ccqns_lab.likelihoods.record import RecordLikelihood
from ccqns_lab.likelihoods.trains import TrainLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.spectra.pair import QUBITS

_POINTS_PER_HARMONIC, _MOST_POINTS, _LOGARITHMIC_POINTS, _DECADES = 40, 3000, 600, 1e3
# The data constrain a frequency if the spectrum there, and what doubling it would do, are this many errors.
_NOTICED = 2.0
# Trains leave more to smoothness than a sweep does, so a value from them must be this many errors.
_QUOTABLE = 3.0
_NEIGHBOURHOOD, _RISING, _SLOWEST = 0.2, 1.5, 0.5
# A record holds few independent values at its lowest frequencies, so it is read over a factor of 4.
_IN_RECORD = 0.6
# A line of this many errors gains 8 in log evidence: 4 to be reported, and about 4 for its parameters.
_DETECTED = 4.0


def tabulated(
    model: NoiseModel, found: Findings, extra: Floats | tuple[()], channel: Channel = DEPHASING
) -> tuple[Spectrum, Spectrum]:
    """Re and Im S̃⁽⁺⁾, with the `extra` points and more across any line that the grid would not resolve.

    The `channel` is the fit's. For one qubit of a pair, the model is that qubit's own.
    """
    fit, grid, own = (
        found.fit,
        np.append(_grid(found.fit), extra),
        DEPHASING if channel in QUBITS else channel,
    )
    for center, fwhm, _ in map(fit.mean_noise.line, range(len(fit.noise.lines))):
        if center > fwhm and np.count_nonzero(np.abs(grid - center) < fwhm) < 8:
            grid = np.append(grid, np.abs(center + fwhm * np.append(np.linspace(-2, 2, 25), [-4, -3, 3, 4])))
    grid = np.sort(grid)
    omega = grid[np.diff(grid, prepend=-np.inf) > 1e-7 * grid]
    value, stderr = model.spectrum_with_stderr(omega, own.name)
    resolved = (sensitivity(fit, omega, channel) * value.real > _NOTICED) & (
        value.real > _NOTICED * stderr.real
    )
    resolved &= ~_without_shape(model, fit, omega, own)
    for center, fwhm, _ in map(fit.noise.line, found.artefacts):
        resolved &= np.abs(omega - center) > 2 * fwhm
    weakest, recorded = weakest_line(fit, omega, channel), _is_recorded(fit, omega)
    if any(isinstance(data, LadderLikelihood | TrainLikelihood) for data in fit.likelihood.parts):
        resolved &= value.real > _QUOTABLE * stderr.real
    if fit.part(LadderLikelihood) or channel in QUBITS:
        resolved &= recorded | (omega > _SLOWEST * model.bins.resolution)
    if fit.part(TrainLikelihood):
        # Trains leave gaps between their filters. A line that outweighs all the noise near it must show.
        resolved &= weakest < 2 * _reach(fit, omega) * value.real
        resolved &= recorded | ~_under_slow_noise(model, omega, own)
    # Amplitude variation masks the rotations, so Im S̃ then follows from causality and misses any hidden
    # line.
    turns_show = Effect.AMPLITUDE_VARIATION not in fit.effects
    return (
        Spectrum(own.quantity, "continuous", omega, value.real, stderr.real, resolved, weakest),
        Spectrum("im_s_plus", "continuous", omega, value.imag, stderr.imag, resolved & turns_show),
    )


def sensitivity(fit: Fit, omega: Floats, channel: Channel) -> Floats:
    """By how many errors 1/s more noise near each frequency would show."""
    reach, nothing = _reach(fit, omega), fit.laplace.jacobian[:, :0]
    squares = fit.linear.box_moments([channel], omega - reach, omega + reach, nothing)[0][:, 0, 0]
    return np.sqrt(squares / fit.laplace.variance_scale)


def _reach(fit: Fit, omega: Floats) -> Floats:
    data, reach = fit.likelihood, np.where(_is_recorded(fit, omega), _IN_RECORD, _NEIGHBOURHOOD) * omega
    is_smeared = not data.has_bands or (fit.part(TrainLikelihood) is not None) & (
        omega > data.bins.resolution
    )
    return np.maximum(reach, is_smeared * data.typical_resolution)


def _is_recorded(fit: Fit, omega: Floats) -> np.ndarray:
    return omega < (part.data.bins.top if (part := fit.part(RecordLikelihood)) else 0)


def weakest_line(fit: Fit, omega: Floats, channel: Channel = DEPHASING) -> Floats:
    """The weight, in rad/s², of the weakest narrow line that the search would find at each frequency.

    The background and the static terms may adjust to hide it. The lines that were found may not.
    """
    bins = fit.likelihood.span
    widths = np.interp(omega, bins.centres, bins.widths)
    low = np.maximum(omega - widths / 2, 0)
    return _DETECTED * widths * box_errors(fit, channel, low, low + widths)[1]


def box_errors(fit: Fit, channel: Channel, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The level of a further box of noise between each `low` and `high` that fits best, and its error."""
    laplace, lines = fit.laplace, [np.r_[fit.noise.parts[line]] for line in fit.noise.lines]
    others = np.delete(np.arange(len(fit.values)), np.concatenate([np.zeros(0, int), *lines]))
    columns = np.column_stack([laplace.jacobian[:, others], fit.linear.residual])
    squares, products = fit.linear.box_moments([channel], low, high, columns)
    squares, products = squares[:, 0, 0] / laplace.variance_scale, products[:, 0].T / laplace.variance_scale
    shared = products[:-1]
    absorbed = (shared * np.linalg.solve(laplace.hessian[others[:, None], others], shared)).sum(axis=0)
    information = np.maximum(squares - absorbed, 1e-100)
    return products[-1] / information, information**-0.5


def weakest_line_plot(spectrum: Spectrum, model: NoiseModel, *, log_x: bool) -> Diagnostic:
    shown, unit = spectrum.omega > 0, 2e6 * np.pi
    weights = np.asarray(spectrum.weakest_line)[shown] / (2 * np.pi)
    series = [Series("Weakest that would be found", spectrum.omega[shown] / unit, weights, curve=True)]
    if lines := [line for line in model.lines if line.channel == DEPHASING.name]:
        found = np.transpose([(line.center.value, line.weight.value, line.weight.stderr) for line in lines])
        series.append(Series("Found", found[0] / unit, *found[1:] / (2 * np.pi)))
    return Diagnostic(
        "weakest_line",
        "The weakest narrow line that would be found",
        "Frequency (MHz)",
        "Weight (Hz/s)",
        tuple(series),
        log_x=log_x,
        log_y=True,
    )


def _under_slow_noise(model: NoiseModel, omega: Floats, channel: Channel) -> np.ndarray:
    """Below the resolution, a spectrum that still rises is known only by its integral.

    A static variance also trades against the first side lobe of free evolution, which ends at twice that.
    """
    noise, resolution = model.noise, model.bins.resolution
    at_zero, above = model.spectrum([0, 2 * resolution], channel.name).real
    static = channel == DEPHASING and noise.static("static_variance") > 0
    return omega < resolution * (2 if static else at_zero > _RISING * above)


def _without_shape(model: NoiseModel, fit: Fit, omega: Floats, channel: Channel) -> np.ndarray:
    """Where a line of unknown width lies, the spectrum is known only by its integral."""
    blind = np.zeros(len(omega), dtype=bool)
    fitted = map(fit.line, range(len(fit.noise.lines))) if fit.likelihood.spans_decades else ()
    for line in (*model.lines, *(own for own in fitted if own.is_peak(model.bins.resolution))):
        narrowest = model.bins.width_at(line.center.value)
        if line.channel == channel.name and line.fwhm.value < _NOTICED * max(line.fwhm.stderr, narrowest):
            widest = line.fwhm.value * (1 + fit.likelihood.spans_decades)
            reach = 2 * (widest + line.center.stderr) + narrowest
            blind |= np.abs(omega - line.center.value) < reach
    return blind


def _grid(fit: Fit) -> Floats:
    """Logarithmic steps for decays, and for trains even ones that include the commonest cycle's harmonics."""
    bins, grid = fit.likelihood.span, np.zeros(1)
    lowest = bins.resolution / (1 if fit.part(RecordLikelihood) else 4)
    if fit.likelihood.spans_decades or (fit.part(PairLikelihood) and bins.top > _DECADES * bins.resolution):
        grid = np.append(grid, np.geomspace(lowest, bins.top, _LOGARITHMIC_POINTS))
    if (part := fit.part(TrainLikelihood)) is None:
        return grid
    fundamental = Counter(sequence.fundamental for sequence in part[0].sequences).most_common(1)[0][0]
    harmonics = int(np.ceil(part[0].bins.top / fundamental))
    if harmonics > _MOST_POINTS:
        return np.append(grid, fundamental * np.unique(np.geomspace(1, harmonics, _MOST_POINTS).round()))
    steps = int(np.clip(_MOST_POINTS // harmonics, 1, max(_POINTS_PER_HARMONIC, 200 // harmonics)))
    return np.append(grid, fundamental * np.arange(harmonics * steps + 1) / steps)
