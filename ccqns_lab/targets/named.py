"""Fitting an lmfit model to the same likelihood as the model-free fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.conventions import axis_label
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Line, Series
from ccqns_lab.fitting.checks import judge
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.io.arguments import as_decay_points, as_measurements, as_sequences
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.formula import NoiseComponent
from ccqns_lab.spectra.parametric import DENSITIES, FREQUENCIES, FUNCTIONS, NamedModel, named_model
from ccqns_lab.targets.estimates import parameters_of
from ccqns_lab.targets.findings import findings

# How many times too large χ² must be to reject a model, and how many times its excess over the free fit's.
_TOLERANCE, _EXCESS_TOLERANCE = 1.5, 3.0
_CUTOFF_SHARES = (0.03, 0.2)  # Of the band.
_SAID = {"pass": "is accepted", "warn": "is in doubt", "fail": "is rejected, so its parameters mean little"}
_MEGAHERTZ = 2e6 * np.pi
_IN_FILES = {"rad/s": ("_hz", "Hz", 1 / (2 * np.pi)), "1/s": ("_per_s", "1/s", 1.0), "": ("", "", 1.0)}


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
        return NamedModel(self.model, self.model.make_params(**values)).at_guesses(
            np.asarray(omega, dtype=float)
        )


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
    return _fit(model, params, findings(sequences, measurements, AnalysisOptions()).fit)[0]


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
    return _fit(model, params, findings((), None, AnalysisOptions(t1=t1), as_decay_points(points)).fit)[0]


def with_named_model(result: Result, description: str, free: Fit) -> Result:
    """The result with the model's parameters, its goodness of fit and a plot."""
    (fitted, fit), estimates = _fit(description, None, free), dict(result.estimates)
    for name, estimate in fitted.parameters.items():
        suffix, unit, factor = _IN_FILES[estimate.unit]
        estimates[f"model_{name}{suffix}"] = Estimate(estimate.value * factor, estimate.stderr * factor, unit)
    # Scatter that no spectrum explains is not the model's fault.
    chi2, free_chi2 = (own.laplace.chi2 / free.laplace.variance_scale for own in (fit, free))
    # Among many rows a misfit would drown, so it is also set against what the free fit's parameters can gain.
    verdicts = (
        judge(chi2, fit.laplace.freedom, _TOLERANCE)[0],
        judge(max(chi2 - free_chi2, 0), _spectral_parameters(free), _EXCESS_TOLERANCE)[0],
    )
    verdict = max(verdicts, key=("pass", "warn", "fail").index)
    message = (
        f"The model {description!r} {_SAID[verdict]}: it gives χ² = {fitted.chi2:.0f} on "
        f"{fitted.degrees_of_freedom} degrees of freedom, and the model-free fit {free.laplace.chi2:.0f} on "
        f"{free.laplace.freedom:.0f}."
    )
    figures = {
        "chi2": fitted.chi2,
        "degrees_of_freedom": fitted.degrees_of_freedom,
        "p_value": fitted.p_value,
    }
    spectrum, wide = result.spectrum(), free.likelihood.spans_decades
    series = (
        Series("model-free", spectrum.omega / _MEGAHERTZ, spectrum.value, curve=True),
        Series(description, spectrum.omega / _MEGAHERTZ, fitted.spectrum(spectrum.omega), curve=True),
    )
    labels = "The named model", "Frequency (MHz)", axis_label("re_s_plus")
    return replace(
        result,
        estimates=estimates,
        checks=(*result.checks, Check("named_model", verdict, message, figures)),
        diagnostics=(*result.diagnostics, Diagnostic("named_model", *labels, series, log_x=wide, log_y=wide)),
    )


def _spectral_parameters(fit: Fit) -> float:
    """How many of the components' parameters the data determine."""
    from_prior = np.diag(np.linalg.solve(fit.laplace.hessian, fit.laplace.prior_precision))
    return max(float((1 - from_prior)[len(fit.noise.static_values) : len(fit.noise.values)].sum()), 1.0)


def _fit(given: str | lmfit.Model, params: lmfit.Parameters | None, free: Fit) -> tuple[ModelFit, Fit]:
    """The model takes the place of the dephasing spectrum. Quasi-static noise, T1 and the weights stay."""
    model, fits = named_model(given) if isinstance(given, str) else given, {}
    rest = free.noise.without(
        [own for own in free.noise.on(DEPHASING) if not isinstance(own, NoiseComponent)]
    )
    for start in [params] if params is not None else _starting_values(model, free):
        component = NamedModel(model, start)
        fits[component] = free.with_noise(rest.with_component(component, component.initial_values())).solve()
    component = min(fits, key=lambda component: fits[component].laplace.cost)
    fit, parameters = fits[component].finished(), {}
    for name, estimate in parameters_of(fit, component).items():
        unit = "rad/s" if name.endswith(FREQUENCIES) else "1/s" if name.endswith(DENSITIES) else ""
        parameters[name] = replace(estimate, unit=unit)
    chi2, freedom = fit.laplace.chi2, round(fit.laplace.freedom)
    return ModelFit(parameters, chi2, freedom, judge(chi2, freedom, _TOLERANCE)[1], model), fit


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
    smooth = fit.noise.without_lines().on_bins(bins)[0]
    level = float(np.interp(cutoff, bins.centres, smooth))
    if kind == "white":
        return {"level": float(smooth[bins.centres < bins.top].min()) / 2}
    if kind == "lorentzian":
        return {"level": level, "cutoff": cutoff}
    if kind == "power_law":
        under = (smooth * bins.centres)[(bins.centres > bins.resolution) & (bins.centres < bins.top)].min()
        return {
            "level": float(under) / _MEGAHERTZ,
            "exponent": 1.0,
            "cutoff": fit.likelihood.span.resolution / 3,
        }
    if not lines:
        return {"height": level / 2, "center": 2 * cutoff, "fwhm": cutoff}
    found = lines.pop(0)
    return {"height": found.height.value, "center": found.center.value, "fwhm": found.fwhm.value}
