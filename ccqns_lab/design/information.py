"""Spending shots on the trains that cut the errors most."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ccqns_lab.control.requests import Request, required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import Count, Measurements, binomial_variance
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.likelihoods.ladder import LadderLikelihood

_PORTIONS = 36


@dataclass(frozen=True, eq=False)
class Goals:
    """Rows of `gradients` are quantities, linear in the fit's values. Their variances are to fall."""

    gradients: Floats
    covariance: Floats


def design_covariance(fit: Fit) -> Floats:
    """The posterior under a weak smoothness prior.

    A strong one would spend all shots at a few frequencies.
    """
    laplace, part = fit.laplace, fit.noise.background_slice()
    hessian = laplace.hessian.copy()
    hessian[part, part] += fit.noise.backgrounds[0].weak_precision - laplace.prior_precision[part, part]
    return np.linalg.inv(hessian) * np.outer(laplace.free, laplace.free)


def most_informative(
    fit: Fit, candidates: Sequence[PulseSequence], goals: Goals, shots: int
) -> list[Request]:
    """Requests for about so many shots in all. Each portion goes where it then helps most."""
    portion = 2 * max(shots // (2 * _PORTIONS), 1)
    jacobians, covariance = _jacobians(fit, candidates, portion), goals.covariance
    chosen: Counter[int] = Counter()
    for _ in range(min(_PORTIONS, shots // portion)):
        shared = jacobians @ covariance
        gains = np.linalg.solve(np.eye(2) + shared @ jacobians.swapaxes(1, 2), shared)
        best = int(((shared @ goals.gradients.T) * (gains @ goals.gradients.T)).sum(axis=(1, 2)).argmax())
        covariance = covariance - shared[best].T @ gains[best]
        chosen[best] += 1
    return [
        Request(candidates[index], count * portion // len(required_settings("psd", candidates[index])))
        for index, count in sorted(chosen.items())
    ]


def _jacobians(fit: Fit, candidates: Sequence[PulseSequence], shots: int) -> Floats:
    """Whitened, if each candidate had so many shots in all. Shape (candidates, 2 settings, fit's values)."""
    measured, _, nuisance = cast(tuple[LadderLikelihood, np.ndarray, Floats], fit.part(LadderLikelihood))
    settings = {candidate.name: required_settings("psd", candidate) for candidate in candidates}
    rows = (
        Count(name, *each, max(shots // len(own), 1), 0) for name, own in settings.items() for each in own
    )
    data = LadderLikelihood(candidates, Measurements(rows), measured.look, bins=measured.bins)
    nuisance = nuisance[: len(data.nuisance_names)]
    # A model error would recur in every portion, so it counts as if a train had several.
    variance = binomial_variance(data.predict(fit.noise, nuisance), data.shots)
    variance += 4 * (nuisance[0] * data.model_errors(fit.noise)) ** 2
    jacobian = data.linearise(fit.noise, nuisance).jacobian * (data.stderr / np.sqrt(variance))[:, None]
    names = [*fit.noise.names, *data.nuisance_names]
    padded = np.zeros((len(candidates), 2, len(fit.values)))
    second = np.append(False, np.diff(data.point_of) == 0).astype(int)
    padded[data.point_of[:, None], second[:, None], [fit.names.index(name) for name in names]] = jacobian
    return padded
