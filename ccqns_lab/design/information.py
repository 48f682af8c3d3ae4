"""Spending shots on the trains that cut the errors most."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from ccqns_lab.control.requests import Request, required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import Count, Measurements, binomial_variance
from ccqns_lab.fitting.fit import Fit, Part
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.spectra.noise import STATIC_PARAMETERS

_PORTIONS = 36
# That of real transmons between repeats, which a round must be ready for even if none has shown.
_USUAL_T1_SPREAD = 0.05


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
    fit: Fit, fixed: Sequence[Request], candidates: Sequence[PulseSequence], goals: Goals, shots: int
) -> list[Request]:
    """Requests that take so many shots with the `fixed` ones. Each portion goes where it helps most."""
    trains = [*(request.sequence for request in fixed), *candidates]
    settings = np.array([len(required_settings("psd", train)) for train in trains])
    taken = settings[: len(fixed)] * np.array([request.shots for request in fixed])
    left = max(shots - int(taken.sum()), 0)
    portion = 2 * max(left // (2 * _PORTIONS), 1)
    jacobians = _jacobians(fit, trains, np.append(taken, [portion] * len(candidates)).astype(int))
    # The last parameter is the new round's own T1, of which the earlier rounds say little.
    covariance, gradients = (
        block_diag(goals.covariance, _t1_spread(fit) ** 2),
        np.pad(goals.gradients, ((0, 0), (0, 1))),
    )
    # It enters the run's mean T1 by the round's share of the shots.
    measured = cast(Part[LadderLikelihood], fit.part(LadderLikelihood)).data
    share = shots / (shots + measured.shots.sum()) * measured.t1_scale
    gradients[:, -1] = share * gradients[:, STATIC_PARAMETERS.index("relaxation")]
    for jacobian in jacobians[: len(fixed)]:
        shared = jacobian @ covariance
        covariance = covariance - shared.T @ np.linalg.solve(np.eye(2) + shared @ jacobian.T, shared)
    jacobians, chosen = jacobians[len(fixed) :], Counter[int]()
    shared = jacobians @ covariance
    for _ in range(min(_PORTIONS, left // portion)):
        inverses = np.linalg.inv(np.eye(2) + shared @ jacobians.swapaxes(1, 2))
        told = (shared.reshape(-1, len(covariance)) @ gradients.T).reshape(len(shared), 2, -1)
        best = int((told * (inverses @ told)).sum(axis=(1, 2)).argmax())
        shared = shared - jacobians @ shared[best].T @ (inverses[best] @ shared[best])
        chosen[best] += 1
    settings = settings[len(fixed) :]
    return [
        Request(candidates[k], count * portion // int(settings[k])) for k, count in sorted(chosen.items())
    ]


def _t1_spread(fit: Fit) -> float:
    seen = [value for name, value in zip(fit.names, fit.values, strict=True) if "relaxation_in_span" in name]
    return float(np.hypot(np.std(seen), _USUAL_T1_SPREAD))


def _jacobians(fit: Fit, trains: Sequence[PulseSequence], shots: np.ndarray) -> Floats:
    """Whitened, if each train had so many shots in all. Shape (trains, 2 settings, fit's values + 1)."""
    measured = cast(Part[LadderLikelihood], fit.part(LadderLikelihood)).data
    trains = [replace(train, name=train.purpose.name(index + 1)) for index, train in enumerate(trains)]
    settings = [required_settings("psd", train) for train in trains]
    rows = (
        Count(train.name, *setting, max(int(count) // len(own), 1), 0)
        for train, own, count in zip(trains, settings, shots, strict=True)
        for setting in own
    )
    data = LadderLikelihood(trains, Measurements(rows), measured.look, bins=measured.bins)
    of_bands = tuple(found for found in measured.disagreements if found.only is None and found.by != "round")
    data = data.having(multiplet=measured.multiplet, disagreements=of_bands)
    # The parameters of one round or span say nothing of the next.
    known = {name: index for index, name in enumerate(fit.names) if "_in_" not in name}
    names = [*fit.noise.names, *data.nuisance_names]
    nuisance = np.array([fit.values[known[name]] if name in known else 0.0 for name in data.nuisance_names])
    data = data.near(fit.noise, nuisance)
    # A model error would recur in every portion, so it counts as if a train had several.
    variance = binomial_variance(data.predict(fit.noise, nuisance), data.shots)
    scatters = sum((found.rows(data) * found.scatter**2 for found in of_bands), np.zeros(data.rows))
    variance += 4 * nuisance[0] ** 2 * (data.model_errors(fit.noise) ** 2 + scatters)
    jacobian = data.linearise(fit.noise, nuisance).jacobian * (data.stderr / np.sqrt(variance))[:, None]
    columns = np.zeros((data.rows, len(fit.values) + 1))
    columns[:, [known[name] for name in names if name in known]] = jacobian[
        :, [name in known for name in names]
    ]
    columns[:, -1] = jacobian[:, STATIC_PARAMETERS.index("relaxation")] * measured.t1_scale
    padded = np.zeros((len(trains), 2, columns.shape[1]))
    padded[data.point_of, np.append(False, np.diff(data.point_of) == 0).astype(int)] = columns
    return padded
