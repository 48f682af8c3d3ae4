"""The numbers that a fit gives besides its spectra, under the keys that files have for them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import expit

from ccqns_lab.core.records import Estimate
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.likelihoods.base import Likelihood
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.component import with_slopes
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.formula import NoiseComponent
from ccqns_lab.spectra.pulse_errors import PulseErrors

Estimates = Iterator[tuple[str, Estimate]]

# Below this phase between two switches, a fluctuator acts as any Lorentzian noise does, to its square.
_NARROWED = 0.3
# This share of a prior keeps the matrix regular. A parameter that rests on it is unknown.
_PRIOR_KEPT = 1e-4
_AMPLITUDE_VARIES = (
    "The drive's amplitude differs by about {:.2%} between trains, as under compression or drift. The error "
    "bars allow for that. The rotations then say less of Im S̃⁽⁺⁾ and of lines between the filters."
)
_DETUNING_DRIFTS = (
    "The detuning differs by about {:.2g} Hz between trains. The error bars allow for that. T2* is "
    "that of one "
    "train's shots, and would be shorter over the whole run."
)
_SPREADS = {
    Effect.AMPLITUDE_VARIATION: ("drive_unevenness", 1.0, "", _AMPLITUDE_VARIES),
    Effect.DETUNING_DRIFT: ("detuning_drift_hz", 1 / (2 * np.pi), "Hz", _DETUNING_DRIFTS),
}


def calibration(fit: Fit, contrast: str, offset: str, prefix: str = "") -> Estimates:
    """Of the qubit whose static parameters have this prefix, and whose readout has these names."""
    yield "detuning_hz", fit.estimate({f"{prefix}detuning": -1 / (2 * np.pi)}, "Hz")
    yield "relaxation_per_s", fit.estimate({f"{prefix}relaxation": 1}, "1/s")
    if fit.laplace.free[fit.names.index(f"{prefix}amplitude_error")]:
        yield "amplitude_error", fit.estimate({f"{prefix}amplitude_error": 1})
    yield "p1_given_0", fit.estimate({contrast: -0.5, offset: -0.5}, constant=0.5)
    yield "p0_given_1", fit.estimate({contrast: -0.5, offset: 0.5}, constant=0.5)


def t1_and_quasi_static(fit: Fit, prefix: str = "") -> Estimates:
    if rate := fit.clearly_above_zero(f"{prefix}relaxation"):
        yield "t1_s", Estimate(1 / rate.value, rate.stderr / rate.value**2, "s")
    if slow := fit.clearly_above_zero(f"{prefix}static_variance"):
        # The qubit's frequency is 2B/2π.
        std = float(np.sqrt(slow.value)) / np.pi
        yield "static_frequency_std_hz", Estimate(std, std * slow.stderr / (2 * slow.value), "Hz")


def with_variations(result: Result, fit: Fit, data: Likelihood) -> Result:
    """With the rms of the trains' own errors, and a warning, for each effect that gives them one."""
    for effect in data.varied:
        key, factor, unit, warning = _SPREADS[effect]
        own = [fit.estimate({name: factor}) for name in data.variation_prior(effect).names]
        rms = float(np.sqrt(np.mean([error.value**2 + error.stderr**2 for error in own])))
        spreads, odds = fit.odds_of_spreads(data, effect)
        relative = max(
            np.sqrt(np.cov(spreads, aweights=odds, ddof=0)) / (odds @ spreads), (2 * len(own)) ** -0.5
        )
        # A drift from round to round adds to that between trains.
        before = result.estimates.get(key, Estimate(0.0, 0.0))
        total = Estimate(
            float(np.hypot(rms, before.value)), float(np.hypot(rms * relative, before.stderr)), unit
        )
        estimates = {**result.estimates, key: total}
        result = replace(result, estimates=estimates, warnings=(*result.warnings, warning.format(rms)))
    return result


def of_components(fit: Fit) -> Estimates:
    """Those of the pulses, of the user's own components, and of a fluctuator that can be told as one."""
    # Curves may have been normalised, so a loss that they do not show may still be there.
    if fit.noise.all(PulseErrors) and (fit.part(LadderLikelihood) or fit.clearly_above_zero("pulse_error")):
        yield "pulse_error", fit.estimate({"pulse_error": 1})
    for component in fit.noise.all(NoiseComponent):
        yield from ((f"{component.name}_{key}", own) for key, own in parameters_of(fit, component).items())
    if not (fluctuators := fit.noise.all(Fluctuator)):
        return
    log_amplitude, log_rate, _ = fit.noise.values_of(fluctuators[0])
    if 2 * np.exp(log_amplitude - log_rate) < _NARROWED:
        return
    # B jumps by twice the amplitude, and the qubit's frequency by 2B/2π.
    for key, name, factor, unit in (
        ("splitting_hz", "amplitude", 2 / np.pi, "Hz"),
        ("rate_per_s", "rate", 1, "1/s"),
    ):
        logarithm = fit.estimate({f"fluctuator0.log_{name}": 1})
        value = factor * float(np.exp(logarithm.value))
        yield f"fluctuator_{key}", Estimate(value, value * logarithm.stderr, unit)
    logit = fit.estimate({"fluctuator0.upper_logit": 1})
    upper = float(expit(logit.value))
    yield "fluctuator_upper_probability", Estimate(upper, upper * (1 - upper) * logit.stderr)


def parameters_of(fit: Fit, component: NoiseComponent) -> dict[str, Estimate]:
    """With the errors that the data alone give, as the prior is only there to steady the fit."""
    part, hessian = fit.noise.parts[component], fit.laplace.hessian.copy()
    hessian[part, part] -= (1 - _PRIOR_KEPT) * fit.laplace.prior_precision[part, part]
    covariance, best = np.linalg.inv(hessian)[part, part], fit.values[part]
    is_unknown = np.diag(covariance) * _PRIOR_KEPT * np.diag(fit.laplace.prior_precision)[part] > 0.5
    values, slopes = with_slopes(lambda at: np.array(list(component.reported(at).values())), best)
    errors = np.where(
        slopes[:, is_unknown].any(axis=1), np.inf, np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    )
    return dict(zip(component.reported(best), map(Estimate, values.tolist(), errors.tolist()), strict=True))
