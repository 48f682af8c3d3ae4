"""From a fit to its noise model and its tabulated spectra."""

from dataclasses import replace

import numpy as np

from ccqns_lab.analysis.result import Spectrum
from ccqns_lab.arrays import Floats
from ccqns_lab.continuous.model import NoiseModel
from ccqns_lab.fitting.solver import Fit, Solver
from ccqns_lab.response.maps import STATICS

# The data speak of a frequency if the spectrum there, and what doubling it would do, are this many errors.
_NOTICED = 2.0
_NEIGHBOURHOOD = 0.2


def noise_model(solver: Solver, fit: Fit, values: Floats, covariance: Floats, *, statics: bool) -> NoiseModel:
    """The posterior without its calibration parameters. Without `statics`, these are all zero."""
    count = len(STATICS)
    pick = np.zeros((count + len(values) - fit.form.nuisances, len(values)))
    pick[:count, :count] = np.eye(count) * statics
    pick[count:, fit.form.nuisances :] = np.eye(len(pick) - count)
    return NoiseModel(
        replace(fit.form, nuisances=count), pick @ values, pick @ covariance @ pick.T, solver.data.cells
    )


def tabulate(model: NoiseModel, solver: Solver, fit: Fit, grid: Floats) -> tuple[Spectrum, Spectrum]:
    """Re and Im S̃⁽⁺⁾ on the grid, with more points across any line that it would not resolve."""
    for line in model.lines:
        center, fwhm = line.center.value, line.fwhm.value
        if np.count_nonzero(np.abs(grid - center) < fwhm) < 8:
            grid = np.append(grid, np.abs(center + fwhm * np.linspace(-2, 2, 25)))
    grid = np.sort(grid)
    omega = grid[np.diff(grid, prepend=-np.inf) > 1e-7 * grid]
    value, stderr = model.spectrum(omega), model.spectrum_stderr(omega)

    cells = solver.data.cells
    reach = np.maximum(_NEIGHBOURHOOD * omega, solver.data.typical_resolution)
    spans = np.clip(cells.edges.searchsorted([omega - reach, omega + reach]).T, 0, len(cells.widths))
    noticed = np.linalg.norm(solver.along_boxes(fit, spans), axis=0) * value.real / np.sqrt(fit.inflation)
    resolved = (noticed > _NOTICED) & (value.real > _NOTICED * stderr.real)
    return (
        Spectrum("re_s_plus", "continuous", omega, value.real, stderr.real, resolved),
        Spectrum("im_s_plus", "continuous", omega, value.imag, stderr.imag, resolved),
    )
