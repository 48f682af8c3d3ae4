"""Whether residuals are as small as their errors say."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from ccqns_lab.analysis.result import Check, Verdict
from ccqns_lab.fitting.solver import Fit

_DOUBTFUL, _DAMNING = 1e-3, 1e-6
_GROUP_TOLERANCE = 4.0


def judge(chi2: float, freedom: float, tolerance: float) -> tuple[Verdict, float]:
    """A verdict and its p-value. To fail, χ² must be both improbable and `tolerance` times too large."""
    p = float(chdtrc(freedom, chi2))
    if p < _DAMNING and chi2 > tolerance * freedom:
        return "fail", p
    return ("warn" if p < _DOUBTFUL else "pass"), p


def goodness_check(
    fit: Fit, groups: Mapping[str, np.ndarray], *, tolerance: float, saturated: bool = False
) -> Check:
    """χ² of the whole fit, and of the worst of the named groups of rows.

    A `saturated` fit has all the lines that the data allow. It can mimic much, so any doubt fails it.
    """
    freedom, squares = fit.freedom, fit.linear.residual**2
    verdict, p = judge(fit.chi2, freedom, tolerance)
    worst = max(groups, key=lambda name: (squares[groups[name]] - 1).sum() / np.sqrt(groups[name].sum()))
    rows = squares[groups[worst]]
    if judge(rows.sum(), len(rows), _GROUP_TOLERANCE)[0] == "fail" or (saturated and verdict == "warn"):
        verdict = "fail"
    opening = {
        "pass": "One spectrum explains all the data",
        "warn": "The data scatter more than their errors allow, so the error bars are widened",
        "fail": "No spectrum explains these data",
    }[verdict]
    message = f"{opening}: χ² is {fit.chi2 / freedom:.2f} a degree of freedom."
    if verdict != "pass":
        message += f" The worst is {worst}, with {rows.mean():.1f} a point."
    return Check(
        "goodness_of_fit", verdict, message, {"chi2": fit.chi2, "degrees_of_freedom": freedom, "p_value": p}
    )
