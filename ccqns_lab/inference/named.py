"""Fitting an lmfit model to the same data, and through the same exact filters, as the model-free fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.conventions import axis_label
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Line, Series
from ccqns_lab.inference.checks import judge
from ccqns_lab.inference.likelihood import Data
from ccqns_lab.inference.result import Result
from ccqns_lab.inference.search import search
from ccqns_lab.inference.solver import Fit, Solver
from ccqns_lab.inference.tomography import usable_sequences
from ccqns_lab.spectra.parametric import DENSITIES, FREQUENCIES, FUNCTIONS, named_model
from ccqns_lab.targets.decay import decay_data
from ccqns_lab.targets.psd import fit_continuous

_WITHIN_CELL = np.array([1 / 6, 1 / 2, 5 / 6])
_TOLERANCE = 1.5
_MOST_EVALUATIONS = 3000

_CUTOFF_SHARES = (0.03, 0.2)


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A fitted model. Errors are widened when χ² exceeds its degrees of freedom, and infinite if unknown."""

    parameters: Mapping[str, Estimate]
    chi2: float
    degrees_of_freedom: int
    p_value: float
    model: lmfit.Model

    def spectrum(self, omega: ArrayLike) -> Floats:
        """Re S̃⁽⁺⁾ in 1/s."""
        values = {name: estimate.value for name, estimate in self.parameters.items()}
        return _evaluate(self.model, self.model.make_params(**values), np.asarray(omega, dtype=float))


@serial_algebra
def fit_model(
    model: str | lmfit.Model,
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    *,
    params: lmfit.Parameters | None = None,
) -> ModelFit:
    """Fit a model of Re S̃⁽⁺⁾ to tomography data, along with detuning, T1 and readout errors.

    Args:
        model: A sum of names, as `named_model` takes, or an lmfit model of ω in rad/s that gives 1/s.
        params: Starting values, bounds and constraints. Named parts find their own from the data.
    """
    found = fit_continuous(usable_sequences(sequences, measurements)[0], measurements, classical=True)
    return _fit(model, params, found.search.solver, found.fit)


@serial_algebra
def fit_decay_model(
    model: str | lmfit.Model, points: Sequence[DecayPoint], *, params: lmfit.Parameters | None = None
) -> ModelFit:
    """As `fit_model`, for decay points of one unknown contrast."""
    found = search(decay_data(points))
    return _fit(model, params, found.solver, found.established())


def with_named_model(result: Result, description: str, solver: Solver, fit: Fit) -> Result:
    """The result with the model's parameters, its goodness of fit and a plot."""
    fitted = _fit(description, None, solver, fit)
    estimates = dict(result.estimates)
    for name, estimate in fitted.parameters.items():
        suffix, unit, factor = {"rad/s": ("_hz", "Hz", 1 / (2 * np.pi)), "1/s": ("_per_s", "1/s", 1.0)}.get(
            estimate.unit, ("", "", 1.0)
        )
        estimates[f"model_{name}{suffix}"] = Estimate(estimate.value * factor, estimate.stderr * factor, unit)
    message = (
        f"The model {description!r} gives χ² = {fitted.chi2 / fitted.degrees_of_freedom:.2f} a degree of "
        f"freedom, and the model-free fit {fit.chi2 / fit.freedom:.2f}."
    )
    figures = {
        "chi2": fitted.chi2,
        "degrees_of_freedom": fitted.degrees_of_freedom,
        "p_value": fitted.p_value,
    }
    # Scatter that no spectrum explains is not the model's fault.
    verdict = judge(fitted.chi2 / fit.inflation, fitted.degrees_of_freedom, _TOLERANCE)[0]
    check = Check("named_model", verdict, message, figures)
    free = result.spectrum()
    series = (
        Series("model-free", free.omega / (2e6 * np.pi), free.value, curve=True),
        Series(description, free.omega / (2e6 * np.pi), fitted.spectrum(free.omega), curve=True),
    )
    plot = Diagnostic("named_model", "The named model", "Frequency (MHz)", axis_label("re_s_plus"), series)
    checks, diagnostics = (*result.checks, check), (*result.diagnostics, plot)
    return replace(result, estimates=estimates, checks=checks, diagnostics=diagnostics).with_failures_warned()


def _fit(given: str | lmfit.Model, params: lmfit.Parameters | None, solver: Solver, fit: Fit) -> ModelFit:
    model = named_model(given) if isinstance(given, str) else given
    starts = [params] if params is not None else starting_values(model, solver, fit)
    nuisance = fit.values[: fit.form.nuisances]
    best = min(
        (_minimise(model, start, solver.data, nuisance) for start in starts), key=lambda each: each.chisqr
    )
    freedom = max(best.nfree, 1)
    widening = np.sqrt(max(best.chisqr / freedom, 1))
    parameters = {}
    for name, param in best.params.items():
        if not name.startswith("nuisance_"):
            known = param.stderr is not None and np.isfinite(param.stderr)
            error = param.stderr * widening if known else np.inf if param.vary else 0.0
            unit = "rad/s" if name.endswith(FREQUENCIES) else "1/s" if name.endswith(DENSITIES) else ""
            parameters[name] = Estimate(float(param.value), float(error), unit)
    return ModelFit(
        parameters, float(best.chisqr), freedom, judge(best.chisqr, freedom, _TOLERANCE)[1], model
    )


def _minimise(
    model: lmfit.Model, start: lmfit.Parameters, data: Data, nuisance: Floats
) -> lmfit.minimizer.MinimizerResult:
    omega = data.cells.edges[:-1, None] + data.cells.widths[:, None] * _WITHIN_CELL
    params, names = start.copy(), [f"nuisance_{index}" for index in range(len(nuisance))]
    # In units of their priors, and moved off 0, where relative finite differences vanish.
    for name, pull in zip(names, (nuisance - data.nuisance_mean) / data.nuisance_std, strict=True):
        params.add(name, value=pull + 10)

    def residual(params: lmfit.Parameters) -> Floats:
        pulls = np.array([params[name].value for name in names]) - 10
        spectrum = _evaluate(model, params, omega.ravel()).reshape(omega.shape).mean(axis=1)
        return np.append(
            data.linearise(spectrum, data.nuisance_mean + pulls * data.nuisance_std).residual, pulls
        )

    with np.errstate(all="ignore"):
        return lmfit.minimize(
            residual,
            params,
            "least_squares",
            scale_covar=False,
            max_nfev=_MOST_EVALUATIONS,
            x_scale="jac",
            ftol=1e-6,
        )


def _evaluate(model: lmfit.Model, params: lmfit.Parameters, omega: Floats) -> Floats:
    return np.broadcast_to(model.eval(params, **dict.fromkeys(model.independent_vars, omega)), omega.shape)


def starting_values(model: lmfit.Model, solver: Solver, fit: Fit) -> Iterator[lmfit.Parameters]:
    """A few starts, as a sum of smooth parts has several minima."""
    for share in _CUTOFF_SHARES:
        params = model.make_params()
        lines = list(fit.form.lines(*solver.posterior(fit)))
        cutoff = share * solver.data.cells.top
        for part in model.components:
            if part.func in FUNCTIONS.values():
                for name, value in _guess(part.func.__name__, cutoff, lines, solver, fit).items():
                    params[part.prefix + name].set(value=value, min=0)
                cutoff *= 3 if part.func.__name__ == "lorentzian" else 1
        if unset := [name for name, param in params.items() if not np.isfinite(param.value)]:
            raise InputError(
                f"Each parameter of your own model needs a starting value, but {unset[0]} has none."
            )
        yield params


def _guess(kind: str, cutoff: float, lines: list[Line], solver: Solver, fit: Fit) -> dict[str, float]:
    """Values for one part. A line takes the largest of `lines` that is left."""
    cells = solver.data.cells
    smooth = np.exp(solver.basis @ fit.values[fit.form.node_slice])
    level = float(np.interp(cutoff, cells.centres, smooth))
    if kind == "white":
        return {"level": float(smooth[cells.centres < cells.top].min()) / 2}
    if kind == "lorentzian":
        return {"level": level, "cutoff": cutoff}
    if kind == "power_law":
        return {"level": level * cutoff / (4e6 * np.pi), "exponent": 1.0, "cutoff": cells.resolution}
    if not lines:
        return {"height": level / 2, "center": 2 * cutoff, "fwhm": cutoff}
    found = lines.pop(0)
    return {"height": found.height.value, "center": found.center.value, "fwhm": found.fwhm.value}
