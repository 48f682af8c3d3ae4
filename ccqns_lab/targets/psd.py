"""The continuous estimator, from measurements to a result."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.control.requests import round_of
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import REFERENCE, Measurements
from ccqns_lab.core.records import Check, Estimate, Line, Spectrum
from ccqns_lab.design.holdouts import holdout_check
from ccqns_lab.forward.bloch_maps import STATICS, Readout
from ccqns_lab.inference.checks import goodness_check
from ccqns_lab.inference.model import NoiseModel
from ccqns_lab.inference.result import Result
from ccqns_lab.inference.search import Search, search
from ccqns_lab.inference.solver import Fit, Solver
from ccqns_lab.inference.tomography import Assumptions, TomographyData

_TOLERANCE = 1.5
_CLEAR = 3.0
_FEW_SEQUENCES = 5
_POINTS_PER_HARMONIC, _MOST_POINTS = 40, 3000

_NO_REFERENCE = (
    "There are no `reference` rows, so preparation and readout errors are hard to tell from T1 and white "
    "noise. Measuring them would narrow the error bars."
)
_NOT_CLASSICAL = (
    "The data would fit if the noise were quantum or not Gaussian, and the spectrum given allows for that. "
    "Try the targets `quantum` and `bispectrum`."
)
_NOT_LINEAR = (
    "The decays agree with one spectrum, but the rotations do not: check that the drive is linear in its "
    "amplitude. The spectrum given rests on the decays alone, so a line between the filters could hide."
)

# The data speak of a frequency if the spectrum there, and what doubling it would do, are this many errors.
_NOTICED = 2.0
_NEIGHBOURHOOD = 0.2


@dataclass(frozen=True, eq=False)
class ContinuousFit:
    """The line search on some data, and its fit with only the established lines."""

    data: TomographyData
    search: Search
    fit: Fit
    goodness: Check
    warnings: tuple[str, ...] = ()

    @property
    def passes(self) -> bool:
        return self.goodness.verdict == "pass"

    def lines_after(self, last_round: int) -> tuple[Line, ...]:
        """The lines as the data up to that adaptive round give them."""
        later = self.data.rows_of(
            {each.name for each in self.data.sequences if round_of(each.name) > last_round}
        )
        fit = self.search.solver.refit(self.fit, ~later) if later.any() else self.fit
        return fit.form.lines(*self.search.solver.posterior(fit))

    def result(self, comb_points: Floats) -> Result:
        solver = self.search.solver
        values, covariance = solver.posterior(self.fit)
        model = noise_model(solver, self.fit, values, covariance, statics=True)
        model = replace(model, readout=Readout(*map(float, values[3:6])))
        holdout, diagnostics = holdout_check(solver, self.fit, self.data)
        checks = (self.goodness, holdout)
        return Result(
            target="psd",
            status="inconsistent" if any(check.verdict == "fail" for check in checks) else "converged",
            spectra=tabulate(model, solver, self.fit, np.append(self._grid(), comb_points)),
            lines=model.lines,
            checks=checks,
            warnings=(*self.warnings, *self.search.doubts(), *self._cautions()),
            estimates=_calibration(values, covariance),
            diagnostics=diagnostics,
            model=model,
        )

    def _cautions(self) -> Iterator[str]:
        count = len({replace(each, name="any") for each in self.data.sequences})
        if count < _FEW_SEQUENCES:
            yield f"With {count} distinct sequence(s) the spectrum rests on smoothness. A line could hide."
        elif len(self.search.support) == self.data.most_lines:
            yield f"{count} sequences tell at most {self.data.most_lines} lines apart. There may be more."

    def _grid(self) -> Floats:
        """Even steps over the band, which include the harmonics of the commonest cycle."""
        fundamental = Counter(each.fundamental for each in self.data.sequences).most_common(1)[0][0]
        harmonics = int(np.ceil(self.data.cells.top / fundamental))
        steps = int(np.clip(_MOST_POINTS // harmonics, 1, max(_POINTS_PER_HARMONIC, 200 // harmonics)))
        if harmonics > _MOST_POINTS:
            return fundamental * np.append(0, np.unique(np.geomspace(1, harmonics, _MOST_POINTS).round()))
        return fundamental * np.arange(harmonics * steps + 1) / steps


def fit_continuous(
    sequences: Sequence[PulseSequence], measurements: Measurements, *, classical: bool
) -> ContinuousFit:
    """Fit, and loosen an assumption where the data refute it."""

    def loosened(found: ContinuousFit, warning: str, **changes: bool) -> ContinuousFit:
        data = TomographyData(sequences, measurements, replace(found.data.assumptions, **changes))
        return replace(_fit(data), warnings=(*found.warnings, warning))

    found = _fit(TomographyData(sequences, measurements, Assumptions(classical=classical)))
    # Without `reference` rows, lost contrast passes for relaxation. If neither shows, neither is there.
    if REFERENCE not in measurements and (_relaxes(found) or not found.passes):
        other = loosened(found, _NO_REFERENCE, full_contrast=False)
        found = other if other.passes or found.passes else found
    if found.goodness.verdict != "fail":
        return found
    others = [loosened(found, _NOT_CLASSICAL, classical=False)] if classical else []
    others.append(loosened(found, _NOT_LINEAR, linear_drive=False))
    # Enough lines can mimic almost anything, so the explanation that needs the fewest is taken.
    best = min(
        (each for each in others if each.passes), key=lambda each: len(each.search.support), default=found
    )
    # So loose a fit would pass corrupt data too. It gives the likelier spectrum, but not the verdict.
    return replace(best, goodness=found.goodness)


def _fit(data: TomographyData) -> ContinuousFit:
    found = search(data)
    names = [each.name for each in data.sequences] + [REFERENCE]
    groups = {repr(names[index]): data.owner == index for index in np.unique(data.owner)}
    saturated = 0 < len(found.support) == data.most_lines
    goodness = goodness_check(found.fit, groups, tolerance=_TOLERANCE, saturated=saturated)
    return ContinuousFit(data, found, found.established(), goodness)


def _relaxes(found: ContinuousFit) -> bool:
    return bool(found.fit.values[1] > _CLEAR * np.sqrt(np.linalg.inv(found.fit.curvature)[1, 1]))


def _calibration(values: Floats, covariance: Floats) -> dict[str, Estimate]:
    def combined(constant: float, weights: list[float], unit: str = "") -> Estimate:
        slopes = np.pad(weights, (0, len(values) - len(weights)))
        return Estimate(float(constant + slopes @ values), float(np.sqrt(slopes @ covariance @ slopes)), unit)

    rate = combined(0, [0, 1], "1/s")
    estimates = {
        "detuning_hz": combined(0, [1 / (2 * np.pi)], "Hz"),
        "relaxation_per_s": rate,
        "amplitude_error": combined(0, [0, 0, 1]),
        "p1_given_0": combined(0.5, [0, 0, 0, -0.5, -0.5]),
        "p0_given_1": combined(0.5, [0, 0, 0, -0.5, 0.5]),
    }
    if rate.value > _CLEAR * rate.stderr:
        estimates["t1_s"] = Estimate(1 / rate.value, rate.stderr / rate.value**2, "s")
    return estimates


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
