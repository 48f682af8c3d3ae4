"""How far the drive's amplitude and the detuning differ between trains, learnt from a fit's residuals."""

from dataclasses import replace

import numpy as np

from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.forward.bloch_maps import TURNING
from ccqns_lab.likelihoods.base import JointLikelihood
from ccqns_lab.likelihoods.tomography import Assumptions, TomographyLikelihood

# From below what any data could show to past what a calibrated drive has. A detuning counts in units of
# 100 radians over the longest train.
_SPREADS = np.append(0.0, np.geomspace(1e-5, 1e-2, 28))
_DETUNING_UNIT = 100 / (2 * np.pi)
_MIDDLE = 3e-4
# No spread at all starts with this much log evidence over any one of the others.
_PARSIMONY = 2.0


def likeliest_spread(fit: Fit, term: str = "amplitude_error") -> tuple[float, float]:
    """The spread of one of the `TURNING` terms, and the log evidence that it gains over the one assumed.

    Errors of variance v along the columns U add v·UUᵀ to the rows' covariance. With the fit's parameters
    free to adjust, the evidence is then known in closed form, and no fit has to be repeated.
    """
    if (part := fit.part(TomographyLikelihood)) is None:
        return 0.0, 0.0
    (data, rows, _), laplace, kind = part, fit.laplace, TURNING.index(term)
    columns = data.by_own_errors(kind)
    shared = laplace.jacobian[rows].T @ columns / laplace.inflation
    adjustment = np.linalg.solve(laplace.hessian, shared)
    information = columns.T @ columns / laplace.inflation - shared.T @ adjustment
    sizes, axes = np.linalg.eigh(information)
    pulls = (fit.linear.residual[rows] @ columns / laplace.inflation - laplace.gradient @ adjustment) @ axes
    spreads = _SPREADS * (_DETUNING_UNIT * data.bins.resolution if term == "detuning" else 1)
    added = (spreads**2 - laplace.inflation * data.assumptions.spreads[kind] ** 2)[:, None]
    widening = np.maximum(1 + added * sizes.clip(0), 1e-12)
    gains = (added * pulls**2 / widening - np.log(widening)).sum(axis=1) / 2
    gains[0] += _PARSIMONY
    return float(spreads[gains.argmax()]), float(gains.max())


def assuming(fit: Hypothesis, assumptions: Assumptions) -> Hypothesis:
    """The same values under other assumptions."""
    parts = [
        each.assuming(assumptions) if isinstance(each, TomographyLikelihood) else each
        for each in fit.likelihood.parts
    ]
    likelihood = (parts[0] if len(parts) == 1 else JointLikelihood(parts)).refreshed(fit.noise, fit.nuisance)
    return Hypothesis(likelihood, fit.noise, fit.nuisance, fit.members)


def in_place_of_lines(fit: Fit) -> tuple[float, float]:
    """The likeliest unevenness, as the cause of what the fit takes for lines."""
    if not isinstance(data := fit.likelihood, TomographyLikelihood):
        return 0.0, 0.0
    bare = fit.with_noise(fit.noise.without_lines(range(len(fit.noise.lines))))
    plain = assuming(bare, replace(data.assumptions, unevenness=_MIDDLE)).solve(rounds=2)
    spread, gain = likeliest_spread(plain)
    return spread, plain.evidence + gain - fit.evidence
