"""What a sweep of the qubit's frequency or flux adds: defects, the sweet spot and the flux noise."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.coordinates import FLUX, FREQUENCY, listed
from ccqns_lab.core.records import Estimate, Series
from ccqns_lab.core.series import Trace
from ccqns_lab.fitting.defects import FEWEST_FREQUENCIES, MOST_DEFECTS, Landscape
from ccqns_lab.fitting.flux import FEWEST_FLUXES, Arch, flux_noise
from ccqns_lab.results.series import Findings
from ccqns_lab.targets.places import Visit

_PLACES_TO_PARK = 3
# A fit with this χ² for each place has missed something.
_MISFIT = 3.0
# Past this ratio of g to the half width, the excitation swaps back, and the rate's formula errs by a fifth.
_STRONG = 0.35
# The 1/e time of a stretched exponential is that of the echo's true shape to about this share.
_SHAPE_ERROR = 0.01

Visits = Mapping[str, Sequence[Visit]]


def add_defects(findings: Findings, visits: Visits, column: str) -> None:
    if (trace := _trace(findings, "t1_s")) is None:
        return
    hertz = _beside(visits, FREQUENCY, trace.at)
    known = np.isfinite(hertz)
    if (count := len(np.unique(hertz[known]))) < FEWEST_FREQUENCIES:
        findings.warnings.append(
            f"No defects were sought, as that takes T1 at {FEWEST_FREQUENCIES} values of {FREQUENCY}, and "
            f"there are {count}."
        )
        return
    hertz, times, stderr = hertz[known], trace.value[known], trace.stderr[known]
    landscape = Landscape(hertz, times, stderr)
    findings.defects = landscape.defects
    best = landscape.best_places(_PLACES_TO_PARK)
    findings.parking = list(zip(best, landscape.t1(np.array(best)).tolist(), strict=True))
    grid = np.union1d(
        np.linspace(hertz.min(), hertz.max(), 1000), [own.center.value for own in landscape.defects]
    )
    findings.plots["defects"] = (
        Series("T1", hertz, times, stderr),
        Series("Fit", grid, landscape.t1(grid), curve=True),
    )
    doubts = {
        "T1 dips at one point alone at {} MHz. Sweep finer there.": landscape.spikes,
        "The defects at {} MHz couple too strongly for a Lorentzian, so their figures are rough.": [
            own.center.value
            for own in landscape.defects
            if own.coupling.value > _STRONG * own.linewidth.value / 2
        ],
        "The widths of the defects at {} MHz are not resolved. Sweep finer there, and from shorter delays.": [
            own.center.value for own in landscape.defects if not own.linewidth.is_clear
        ],
    }
    findings.warnings += [
        text.format(listed([round(place / 1e6, 2) for place in own])) for text, own in doubts.items() if own
    ]
    if landscape.is_exhausted:
        findings.warnings.append(f"The search ended at {MOST_DEFECTS} defects. Analyse the sweep in parts.")
    elif landscape.misfit > _MISFIT:
        findings.warnings.append(f"Defects do not explain T1 along {column}. They may have moved meanwhile.")


def add_flux(findings: Findings, visits: Visits, column: str) -> None:
    """A bias in other units than Φ₀ gives only its sweet spot."""
    places = np.unique([visit.at for own in visits.values() for visit in own])
    flux, hertz = _beside(visits, FLUX, places), _beside(visits, FREQUENCY, places)
    echo, in_phi0 = _trace(findings, "t2_echo_s"), bool(np.isfinite(flux).any())
    if not in_phi0 and column == FREQUENCY:
        return
    flux, key = (flux, "sweet_spot_phi0") if in_phi0 else (places, "sweet_spot")
    known = np.isfinite(flux + hertz)
    if len(np.unique(flux[known])) < FEWEST_FLUXES:
        _add_longest_lived(findings, key, places, flux)
        findings.warnings.append(
            f"The flux noise is not given, as its slope takes {FREQUENCY} at {FEWEST_FLUXES} fluxes."
        )
        return
    arch = Arch(flux[known], hertz[known])
    if spot := arch.turning_point():
        findings.estimates[key] = spot
    else:
        findings.warnings.append("The sweep holds no sweet spot: the frequency does not turn within it.")
    if echo is not None:
        at = np.where(known, flux, np.nan)[places.searchsorted(echo.at)]
    if not in_phi0 or echo is None or np.isfinite(at).sum() < FEWEST_FLUXES:
        findings.warnings.append(
            f"The flux noise is not given, as it takes echoes at {FEWEST_FLUXES} values of {FLUX}."
        )
        return
    _add_flux_noise(findings, arch, echo, at)


def _add_flux_noise(findings: Findings, arch: Arch, echo: Trace, flux: Floats) -> None:
    kept, t1 = np.isfinite(flux), _trace(findings, "t1_s")
    slopes, times = np.abs(arch.slope(flux[kept])), echo.value[kept]
    # A T1 that is the same everywhere is part of the constant, and would only add its noise.
    varies = t1 is not None and any(own.changes for own in findings.courses if own.trace is t1)
    relaxation = np.interp(echo.at[kept], t1.at, 1 / t1.value) if t1 and varies else np.zeros(len(times))
    stderr = np.hypot(echo.stderr[kept], _SHAPE_ERROR * times)
    amplitude, fitted, misfit = flux_noise(slopes, times, stderr, relaxation)
    of_slope = np.linalg.norm(arch.slope_error(flux[kept])) / np.linalg.norm(slopes)
    error = float(np.hypot(amplitude.stderr, amplitude.value * np.hypot(of_slope, _SHAPE_ERROR)))
    findings.estimates["flux_noise_uphi0"] = Estimate(1e6 * amplitude.value, 1e6 * error, "µΦ₀")
    findings.plots["flux_noise"] = (
        Series("Echo", slopes, 1 / times, stderr / times**2),
        Series("Fit", slopes, 1 / fitted, curve=True),
    )
    if misfit > _MISFIT:
        findings.warnings.append(
            f"The echo does not follow the slope as under 1/f flux noise (χ² is {misfit:.3g} for each "
            "flux), so the flux noise is rough."
        )
    if amplitude.value < 3 * error:
        findings.warnings.append("The echo hardly depends on the slope, so the flux noise is only a bound.")


def _add_longest_lived(findings: Findings, key: str, places: Floats, flux: Floats) -> None:
    """Without frequencies, the sweet spot is where the squared dephasing rate is least."""
    if trace := _trace(findings, "t2_echo_s") or _trace(findings, "t2_star_s"):
        at = flux[places.searchsorted(trace.at)]
        kept = np.isfinite(at) & (trace.value > trace.value.max() / 4)
        if len(np.unique(at[kept])) >= FEWEST_FLUXES and (
            spot := Arch(at[kept], -(trace.value[kept] ** -2)).turning_point(highest=True)
        ):
            findings.estimates[key] = spot


def _trace(findings: Findings, quantity: str) -> Trace | None:
    return next((own.trace for own in findings.courses if own.trace.quantity == quantity), None)


def _beside(visits: Visits, name: str, places: Floats) -> Floats:
    """The mean of another column at these places, or NaN."""
    found = defaultdict(list)
    for visit in (visit for own in visits.values() for visit in own if name in visit.beside):
        found[visit.at].append(visit.beside[name])
    return np.array([np.mean(found.get(place, np.nan)) for place in places.tolist()])
