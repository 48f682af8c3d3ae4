"""A fitted source's figures in physical units, and what a line's frequency says of its cause."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.constants import h, k
from scipy.special import expit

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.io.facts import Facts
from ccqns_lab.spectra.component import Component, with_slopes
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.sources import Bump, OneOverF, Photons, WeakFluctuators, White
from ccqns_lab.targets.bands import ONE_SIDED_95

LARMOR_HZ_PER_GAUSS = {
    "¹H": 4257.7,
    "²H": 653.6,
    "¹¹B": 1366.3,
    "¹³C": 1070.5,
    "¹⁴N": 307.7,
    "¹⁵N": 431.7,
    "¹⁹F": 4007.8,
    "²⁹Si": 846.5,
    "³¹P": 1725.1,
    "⁶⁹Ga": 1024.8,
    "⁷¹Ga": 1302.1,
    "⁷³Ge": 149.0,
    "⁷⁵As": 731.5,
}
# Grids hold their frequency to 0.4%. A field is seldom known to better than 2%.
_MAINS_TOLERANCE, _FIELD_TOLERANCE = 0.004, 0.02
# The mains' harmonics are evenly spaced, so a line that could be this far from one is no sign of them.
_MAINS_REACH = 0.1
# Without the resonator's facts, a figure is given if the data fix it to this share.
_DETERMINED = 0.15
_BOUNDED = ("photon_number", "photon_temperature_k", "flux_noise_uphi0", "charge_noise_uev")
_USUAL_UPHI0, _USUAL_UEV, _HOTTEST = (0.1, 100.0), (0.01, 100.0), 0.5


def estimates_of(fit: Fit, source: Component, facts: Facts) -> dict[str, Estimate]:
    part, (mean, covariance) = fit.noise.parts[source], fit.posterior
    figures = _figures(source, facts)
    values, slopes = with_slopes(lambda at: np.array(list(figures(at).values())), mean[part])
    errors = np.sqrt(np.einsum("ia,ab,ib->i", slopes, covariance[part, part], slopes).clip(0))
    found = dict(zip(figures(mean[part]), map(Estimate, values.tolist(), errors.tolist()), strict=True))
    if not isinstance(source, Photons):
        return found
    # Weakly coupled photons show only the product n̄χ², and the prior would supply the rest.
    is_known = found["dispersive_shift_hz"].stderr < _DETERMINED * found["dispersive_shift_hz"].value
    always = ("dephasing_per_s", "corner_hz")
    return {key: own for key, own in found.items() if is_known or key in always}


def upper_bounds_of(fit: Fit, source: Component, facts: Facts) -> Iterator[tuple[str, float]]:
    """Of a source that does not show."""
    part, (mean, covariance) = fit.noise.parts[source], fit.posterior
    values = mean[part].copy()
    values[0] += ONE_SIDED_95 * np.sqrt(covariance[part.start, part.start])
    figures = _figures(source, facts)(values)
    yield from ((key, float(figures[key])) for key in _BOUNDED if key in figures)


def _figures(source: Component, facts: Facts) -> Callable[[Floats], dict[str, float]]:
    def figures(values: Floats) -> dict[str, float]:
        match source:
            case White():
                return {"level_per_s": values[0] / (2 * source.time)}
            case OneOverF():
                return _of_one_over_f(source, values, facts)
            case Photons():
                return _of_photons(source, values, facts)
            case WeakFluctuators():
                spread = np.sqrt(source.variance(values)) / np.pi
                return {"rate_per_s": np.exp(values[1]), "frequency_std_hz": spread}
            case Fluctuator():
                splitting, upper = 2 / np.pi * np.exp(values[0]), expit(values[2])
                return {
                    "rate_per_s": np.exp(values[1]),
                    "splitting_hz": splitting,
                    "upper_probability": upper,
                }
            case Bump():
                return {
                    "center_hz": np.exp(values[1]) / (2 * np.pi),
                    "height_per_s": values[0] / (2 * source.time),
                }
        return {}

    return figures


def _of_one_over_f(source: OneOverF, values: Floats, facts: Facts) -> dict[str, float]:
    """The two-sided S_Φ = A/|f| gives Re S̃⁽⁺⁾ = π²D²A/f. A is that of the 1/f which an echo reads alike."""
    hertz = np.sqrt(source.density(np.array([values[0], 1.0]), np.array([2 * np.pi]))[0]) / np.pi
    figures = {"frequency_noise_hz": hertz, "exponent": values[1]}
    if facts.flux_slope_hz:
        figures["flux_noise_uphi0"] = 1e6 * hertz / facts.flux_slope_hz
    if facts.charge_slope_hz_per_uev:
        figures["charge_noise_uev"] = hertz / facts.charge_slope_hz_per_uev
    return figures


def _of_photons(source: Photons, values: Floats, facts: Facts) -> dict[str, float]:
    number, kappa, shift = source.parameters(values)
    figures = {"photon_number": number}
    if facts.resonator_hz:
        figures["photon_temperature_k"] = h * facts.resonator_hz / (k * np.log1p(1 / max(number, 1e-300)))
    return figures | {
        "dephasing_per_s": values[0] / source.time,
        "corner_hz": np.hypot(kappa, shift) / (2 * np.pi),
        "resonator_linewidth_hz": kappa / (2 * np.pi),
        "dispersive_shift_hz": shift / (2 * np.pi),
    }


def of_relaxation(rate: Estimate, facts: Facts) -> dict[str, Estimate]:
    t1 = Estimate(1 / rate.value, rate.stderr / rate.value**2, "s")
    omega = 2 * np.pi * (facts.qubit_hz or 0)
    quality = replace(t1, value=omega * t1.value, stderr=omega * t1.stderr, unit="")
    return {"t1_s": t1} | ({"quality_factor": quality} if omega else {})


def causes_of(line: Line, facts: Facts) -> list[tuple[str, str]]:
    """The kinds that a line's frequency allows, each with its detail. The likeliest comes first."""
    hertz, reach = line.center.value / (2 * np.pi), 3 * line.center.stderr / (2 * np.pi)
    causes = []
    for mains in [facts.mains_hz] if facts.mains_hz else [50.0, 60.0]:
        harmonic, allowed = max(round(hertz / mains), 1), reach + _MAINS_TOLERANCE * hertz
        if abs(hertz - harmonic * mains) < allowed < _MAINS_REACH * mains:
            causes.append(("mains", f"{harmonic} × {mains:g} Hz"))
    misses = {
        nucleus: abs(hertz - ratio * (facts.field_gauss or 0))
        for nucleus, ratio in LARMOR_HZ_PER_GAUSS.items()
    }
    allowed = min(reach, hertz / 10) + _FIELD_TOLERANCE * hertz
    if nuclei := sorted(
        (nucleus for nucleus, miss in misses.items() if miss < allowed), key=misses.__getitem__
    ):
        causes.append(("nuclear_spins", " or ".join(nuclei)))
    elif line.shape == "spin":
        causes.append(("nuclear_spins", "one spin"))
    return causes or [("line", "")]


def doubts_of_line(line: Line, facts: Facts) -> Iterator[str]:
    """For a line that the facts name no cause of."""
    hertz = line.center.value / (2 * np.pi)
    if facts.mains_hz and (other := causes_of(line, Facts())[0])[0] == "mains":
        yield f"mains_hz is {facts.mains_hz:g}, but the line at {hertz:.4g} Hz is {other[1]}. Check it."
    elif facts.field_gauss:
        yield (
            f"No common nucleus precesses at {hertz:.4g} Hz if field_gauss is {facts.field_gauss:g}. "
            f"¹³C would at {hertz / LARMOR_HZ_PER_GAUSS['¹³C']:.4g} G, and ¹H at "
            f"{hertz / LARMOR_HZ_PER_GAUSS['¹H']:.4g} G."
        )


def doubts_of(kind: str, estimates: dict[str, Estimate], facts: Facts) -> Iterator[str]:
    """Where the facts lead to a figure that no lab has seen, or a fact is missing for one."""
    for key, fact, (low, high) in (
        ("flux_noise_uphi0", "flux_slope_hz", _USUAL_UPHI0),
        ("charge_noise_uev", "charge_slope_hz_per_uev", _USUAL_UEV),
    ):
        if key in estimates and not low < estimates[key].value < high:
            yield (
                f"{key} comes out as {estimates[key].value:.2g}, far from the usual. Check {fact} and its "
                "unit, or the 1/f noise has another cause."
            )
    if "flux_noise_uphi0" in estimates and "charge_noise_uev" in estimates:
        yield "One working point cannot tell flux noise from charge noise. Each takes all the 1/f noise."
    if "flux_noise_uphi0" in estimates or "charge_noise_uev" in estimates:
        yield "A slow fluctuator can hide in 1/f noise, and raise it. Another bias would tell them apart."
    if kind == "one_over_f" and 0 in (facts.flux_slope_hz, facts.charge_slope_hz_per_uev):
        fact = "flux_slope_hz" if facts.flux_slope_hz == 0 else "charge_slope_hz_per_uev"
        yield f"{fact} is 0, so the 1/f noise has another cause, or the qubit is off its sweet spot."
    if kind == "photons" and "photon_number" not in estimates:
        yield "The photon number needs the facts resonator_linewidth_hz and dispersive_shift_hz."
    if "photon_number" in estimates and (number := estimates["photon_number"].value) > _HOTTEST:
        yield f"{number:.2g} photons are far more than a cold resonator holds. Check dispersive_shift_hz."
