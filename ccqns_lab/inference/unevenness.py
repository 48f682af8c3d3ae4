"""How far the drive's amplitude differs from train to train, learnt from a fit's residuals."""

from copy import copy
from dataclasses import replace

import numpy as np

from ccqns_lab.inference.fit import Fit
from ccqns_lab.inference.tomography import TomographyLikelihood

# From below what any data could show to past what a calibrated drive has.
_SPREADS = np.append(0.0, np.geomspace(1e-5, 1e-2, 28))
_MIDDLE = 3e-4


def likeliest_unevenness(fit: Fit) -> tuple[float, float]:
    """The relative spread, and the log evidence that it gains over the one that the fit assumed.

    Errors of variance v along the columns U add v·UUᵀ to the rows' covariance. With the fit's parameters
    free to adjust, the evidence is then known in closed form, and no fit has to be repeated.
    """
    if (part := fit.part(TomographyLikelihood)) is None:
        return 0.0, 0.0
    (data, rows, _), laplace = part, fit.laplace
    columns = data.by_own_errors()
    shared = laplace.jacobian[rows].T @ columns / laplace.inflation
    information = columns.T @ columns / laplace.inflation - shared.T @ np.linalg.solve(
        laplace.hessian, shared
    )
    sizes, axes = np.linalg.eigh(information)
    pulls = fit.linear.residual[rows] @ columns @ axes / laplace.inflation
    added = (_SPREADS**2 - laplace.inflation * data.assumptions.unevenness**2)[:, None]
    widening = np.maximum(1 + added * sizes.clip(0), 1e-12)
    gains = (added * pulls**2 / widening - np.log(widening)).sum(axis=1) / 2
    return float(_SPREADS[gains.argmax()]), float(gains.max())


def in_place_of_lines(fit: Fit) -> tuple[float, float]:
    """The same, for an uneven drive as the cause of what the fit takes for lines."""
    if not isinstance(fit.likelihood, TomographyLikelihood):
        return 0.0, 0.0
    data, noise = copy(fit.likelihood), fit.noise.without_lines(list(range(len(fit.noise.lines))))
    data.assumptions = replace(data.assumptions, unevenness=_MIDDLE)
    plain = replace(fit, likelihood=data.refreshed(noise, fit.nuisance)).with_noise(noise).solve(rounds=2)
    spread, gain = likeliest_unevenness(plain)
    return spread, plain.evidence + gain - fit.evidence
