"""The bispectrum's findings and its tests against its own data."""

import numpy as np
from scipy.special import chdtrc

from ccqns_lab.analysis.result import Check, Diagnostic, Series
from ccqns_lab.bispectrum.projections import Grid
from ccqns_lab.cumulants.comb import CombEstimate
from ccqns_lab.cumulants.departures import Departures
from ccqns_lab.cumulants.fit import CumulantFit

_DOUBTFUL = 1e-3
# Past these, the orders that are left out are no longer small: their share of the third order, and the
# fourth order's share of the second.
_LARGE_TRUNCATION, _LARGE_FOURTH = 0.1, 0.12


def projection_check(grid: Grid, comb: CombEstimate) -> Check:
    """S̃_zzz must be the mean of S̃_xzz over the three cyclic orders. The comb measures them apart."""
    zzz, xzz = grid.domains
    place = {tuple(point): index for index, point in enumerate(xzz.lattice)}
    triads = np.column_stack([zzz.points, -zzz.points.sum(axis=1)])
    cyclic = [
        xzz.expansion[[place[tuple(each)] for each in np.roll(triads, turn, axis=1)]] for turn in range(3)
    ]
    difference = np.hstack([np.eye(zzz.size), -zzz.unknowns(np.mean(cyclic, axis=0))])
    residual = difference @ comb.values
    chi2 = float(residual @ np.linalg.solve(difference @ comb.covariance @ difference.T, residual))
    p_value = float(chdtrc(zzz.size, chi2))
    figures = {"chi2": chi2, "degrees_of_freedom": zzz.size, "p_value": p_value}
    score = f"χ² is {chi2:.1f} for {zzz.size} values"
    if p_value > _DOUBTFUL:
        return Check(
            "zzz_against_xzz", "pass", f"S̃_zzz agrees with the cyclic mean of S̃_xzz: {score}.", figures
        )
    message = (
        f"S̃_zzz disagrees with the cyclic mean of S̃_xzz: {score}. Higher orders, noise on another axis "
        "or distorted pulses can cause this."
    )
    return Check("zzz_against_xzz", "warn", message, figures)


def orders_check(departures: Departures, fit: CumulantFit) -> tuple[Check, Diagnostic]:
    """The size of each order's term in the logarithm of the map, as a root mean square over the trains.

    The fourth is that of Gaussian noise, and what the fitted S̃⁽⁺⁾ fails to explain in the decays.
    """
    trains = departures.response.trains
    turns = [2 * np.pi * fit.detuning_hz.value * np.linalg.norm(each.area) for each in trains]
    fourth = np.hypot(
        np.abs(departures.response.fourth).max(axis=(1, 2)), departures.misfit * departures.decays
    )
    terms = (turns, departures.decays, np.abs(fit.signals).max(axis=1), fourth)
    sizes = np.sqrt(np.mean(np.square(terms), axis=1))
    figures = {f"order_{order}": float(size) for order, size in enumerate(sizes, 1)}
    listed = "Orders 1 to 4 have the sizes " + ", ".join(f"{size:.2g}" for size in sizes)
    series = Series("size", np.arange(1.0, 5.0), sizes)
    plot = Diagnostic(
        "orders", "Sizes of successive orders", "Order", "Term in the logarithm (rms)", (series,), log_y=True
    )
    figures["truncation"] = fit.truncation
    if sizes[3] > _LARGE_FOURTH * sizes[1]:
        advice = "The fourth is too large to trust a series that stops at the third. Use fewer repetitions."
    elif fit.detected and fit.truncation > _LARGE_TRUNCATION:
        advice = (
            "The noise is so far from Gaussian that the fifth may shift the bispectrum by "
            f"{fit.truncation:.0%}, which the error bars allow for."
        )
    else:
        return Check("orders", "pass", f"{listed}, so the series can stop at the third.", figures), plot
    return Check("orders", "warn", f"{listed}. {advice}", figures), plot
