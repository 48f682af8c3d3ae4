"""Fitting an lmfit model to the same likelihood as the model-free fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import lmfit
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.conventions import axis_label
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Line, Series
from ccqns_lab.core.scalars import plain_number
from ccqns_lab.fitting.checks import judge
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.search import search
from ccqns_lab.io.arguments import as_decay_points, as_measurements, as_sequences
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.likelihoods.measured import usable_sequences
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.noise import STATICS, Given, Noise
from ccqns_lab.spectra.parametric import DENSITIES, FREQUENCIES, FUNCTIONS, named_model
from ccqns_lab.targets.causes import fit_tomography

_TOLERANCE = 1.5
_MOST_EVALUATIONS = 3000
_NUISANCE_ORIGIN = 1000.0

_CUTOFF_SHARES = (0.03, 0.2)  # Of the band.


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

    It minimises χ² = Σ (measured − predicted)²/variance through the same exact filters as `analyze`.

    Args:
        model: A sum of names, as `named_model` takes, or an lmfit model of ω in rad/s that gives 1/s.
        sequences: The trains that were played.
        measurements: Their counts or expectation values.
        params: Starting values, bounds and constraints. Named parts find their own from the data.

    Examples:
        >>> from ccqns_lab import paper_sequences
        >>> from ccqns_sim import Device, simulate
        >>> white = Device(noise=[{"kind": "white", "level_per_s": 2e4}])
        >>> counts = simulate(paper_sequences(), white, shots=10**5, seed=0)
        >>> round(fit_model("white", paper_sequences(), counts).parameters["white_level"].value / 1e3)
        20
    """
    sequences = as_sequences(sequences)
    measurements = as_measurements(measurements, sequences)
    found = fit_tomography(usable_sequences(sequences, measurements)[0], measurements)
    return _fit(model, params, found.search.fit)


@serial_algebra
def fit_decay_model(
    model: str | lmfit.Model,
    points: Sequence[DecayPoint],
    *,
    params: lmfit.Parameters | None = None,
    t1: float | None = None,
) -> ModelFit:
    """Fit a model of Re S̃⁽⁺⁾ to decays, which read offset + contrast·exp(−χ − T/2T1) as in `analyze_decay`.

    Args:
        model: A sum of names, as `named_model` takes, or an lmfit model of ω in rad/s that gives 1/s.
        points: The decays. Their contrasts, offsets and fringes are fitted along.
        params: Starting values, bounds and constraints. Named parts find their own from the data.
        t1: In seconds, if it is known.

    Examples:
        >>> points = [DecayPoint(1, t, np.exp(-2e4 * t), 0.002) for t in np.linspace(2e-6, 150e-6, 30)]
        >>> round(fit_decay_model("white", points).parameters["white_level"].value / 1e3)
        10
    """
    return _fit(model, params, search(DecayLikelihood(as_decay_points(points), t1=plain_number(t1))).fit)


def with_named_model(result: Result, description: str, fit: Fit) -> Result:
    """The result with the model's parameters, its goodness of fit and a plot."""
    fitted = _fit(description, None, fit)
    estimates = dict(result.estimates)
    for name, estimate in fitted.parameters.items():
        suffix, unit, factor = {"rad/s": ("_hz", "Hz", 1 / (2 * np.pi)), "1/s": ("_per_s", "1/s", 1.0)}.get(
            estimate.unit, ("", "", 1.0)
        )
        estimates[f"model_{name}{suffix}"] = Estimate(estimate.value * factor, estimate.stderr * factor, unit)
    message = (
        f"The model {description!r} gives χ² = {fitted.chi2 / fitted.degrees_of_freedom:.2f} a degree of "
        f"freedom, and the model-free fit {fit.laplace.chi2 / fit.laplace.freedom:.2f}."
    )
    figures = {
        "chi2": fitted.chi2,
        "degrees_of_freedom": fitted.degrees_of_freedom,
        "p_value": fitted.p_value,
    }
    # Scatter that no spectrum explains is not the model's fault.
    verdict = judge(fitted.chi2 / fit.laplace.inflation, fitted.degrees_of_freedom, _TOLERANCE)[0]
    check = Check("named_model", verdict, message, figures)
    free, wide = result.spectrum(), fit.likelihood.spans_decades
    series = (
        Series("model-free", free.omega / (2e6 * np.pi), free.value, curve=True),
        Series(description, free.omega / (2e6 * np.pi), fitted.spectrum(free.omega), curve=True),
    )
    plot = Diagnostic(
        "named_model",
        "The named model",
        "Frequency (MHz)",
        axis_label("re_s_plus"),
        series,
        log_x=wide,
        log_y=wide,
    )
    checks, diagnostics = (*result.checks, check), (*result.diagnostics, plot)
    return replace(result, estimates=estimates, checks=checks, diagnostics=diagnostics)


def _fit(given: str | lmfit.Model, params: lmfit.Parameters | None, fit: Fit) -> ModelFit:
    model = named_model(given) if isinstance(given, str) else given
    starts = [params] if params is not None else _starting_values(model, fit)
    best = min((_minimise(model, start, fit) for start in starts), key=lambda each: each.chisqr)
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


def _minimise(model: lmfit.Model, start: lmfit.Parameters, fit: Fit) -> lmfit.minimizer.MinimizerResult:
    # The model must explain all the noise, so the spectra and the static variance of the fit are left out.
    noise_terms = set(fit.noise.names) - {"detuning", "relaxation", "amplitude_error"}
    blocks = [each for each in fit.laplace.blocks if fit.names[each.indices[0]] not in noise_terms]
    indices, mean = (
        np.concatenate([b.indices for b in blocks]),
        np.concatenate([b.prior.means[b.member] for b in blocks]),
    )
    whitener = np.linalg.cholesky(block_diag(*(each.prior.precisions[each.member] for each in blocks))).T
    values = np.append(fit.noise.with_statics(static_variance=0).values, fit.nuisance)
    # In units of their errors, and moved off 0, where relative finite differences vanish.
    centre, scale = values[indices], np.diag(fit.laplace.hessian)[indices] ** -0.5
    params, names = start.copy(), [f"nuisance_{index}" for index in indices]
    params.add_many(*((name, _NUISANCE_ORIGIN) for name in names))

    def residual(params: lmfit.Parameters) -> Floats:
        values[indices] = centre + scale * (
            np.array([params[name].value for name in names]) - _NUISANCE_ORIGIN
        )
        noise = Noise(values[: len(STATICS)], given=(Given(partial(_evaluate, model, params)),))
        misses = fit.likelihood.linearise(noise, values[len(fit.noise.values) :]).residual
        return np.append(misses, whitener @ (values[indices] - mean))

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


def _starting_values(model: lmfit.Model, fit: Fit) -> Iterator[lmfit.Parameters]:
    """A few starts, as a sum of smooth parts has several minima."""
    for share in _CUTOFF_SHARES:
        params = model.make_params()
        lines = sorted(map(fit.line, range(len(fit.noise.lines))), key=lambda line: -line.weight.value)
        cutoff = share * 3 * fit.noise.backgrounds[0].pivot
        for part in model.components:
            if part.func in FUNCTIONS.values():
                for name, value in _guess(part.func.__name__, cutoff, lines, fit).items():
                    params[part.prefix + name].set(value=value, min=0)
                cutoff *= 3 if part.func.__name__ == "lorentzian" else 1
        if unset := [name for name, param in params.items() if not np.isfinite(param.value)]:
            raise InputError(
                f"Each parameter of your own model needs a starting value, but {unset[0]} has none."
            )
        yield params


def _guess(kind: str, cutoff: float, lines: list[Line], fit: Fit) -> dict[str, float]:
    """Values for one part. A line takes the largest of `lines` that is left."""
    bins = fit.likelihood.bins
    smooth = fit.noise.on_bins(bins, skip=range(len(fit.noise.lines)))[0]
    level = float(np.interp(cutoff, bins.centres, smooth))
    if kind == "white":
        return {"level": float(smooth[bins.centres < bins.top].min()) / 2}
    if kind == "lorentzian":
        return {"level": level, "cutoff": cutoff}
    if kind == "power_law":
        return {"level": level * cutoff / (4e6 * np.pi), "exponent": 1.0, "cutoff": bins.resolution}
    if not lines:
        return {"height": level / 2, "center": 2 * cutoff, "fwhm": cutoff}
    found = lines.pop(0)
    return {"height": found.height.value, "center": found.center.value, "fwhm": found.fwhm.value}
