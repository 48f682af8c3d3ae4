"""The moves that confine a misfit of the trains of `auto` to the band, the round or the train that has it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from ccqns_lab.fitting.checks import explains, scatters
from ccqns_lab.fitting.fit import Fit, Part
from ccqns_lab.fitting.moves.lines import FAINT_LINES, with_settled_weights
from ccqns_lab.fitting.moves.scans import adjusted
from ccqns_lab.fitting.selection import Move, Moves, Proposal
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.likelihoods.disagreements import SPREADS, Disagreement, best_scatter
from ccqns_lab.likelihoods.ladder import LadderLikelihood

# Bands of so many octaves are tested, each beginning where the last was half through.
_OCTAVES = (1, 2, 4)


def allow_disagreements(before: Fit) -> Moves:
    """Lines are then weighed anew, as they may have stood in for a disagreement, or it for them."""
    if before.part(LadderLikelihood):
        yield from (Move(_follow_readout), Move(_allow, repeats=True))
        yield lambda fit: () if fit is before else FAINT_LINES
        yield Move(_drop, repeats=True)


def _follow_readout(fit: Fit) -> Iterator[Proposal]:
    if (part := fit.part(LadderLikelihood)) and not part.data.readout_drifts_fast:
        start = fit.with_part(part.data, part.data.having(readout_drifts_fast=True))
        gain, trial = start.linear_evidence() - fit.evidence, lambda: start.solve().reweighted()
        yield Proposal("allow for a readout that drifts within a round", trial, gain, SEARCH.suspected)


def _allow(fit: Fit) -> Iterator[Proposal]:
    part = fit.part(LadderLikelihood)
    if part is None or len(known := part.data.disagreements) >= SEARCH.most_disagreements:
        return
    names = {disagreement.name for disagreement in known}
    ranked = sorted(
        (own for own in _scored(fit, part) if own[2].name not in names), key=lambda own: own[1] - own[0]
    )
    for gain, cost, found in ranked[: SEARCH.places_tried]:
        trial = partial(_with, fit, part.data, (*known, found))
        # The errors were widened for the misfit, so the linear model promises less than a fit gains.
        yield Proposal(f"allow for {found.described()}", trial, 1.5 * gain, SEARCH.established + cost)
    # The evidence is as content with widening all errors alike, which would refute the whole result.
    for gain, cost, found in ranked if scatters(fit, part.rows) and not explains(fit) else ():
        if found.by == "train" and gain > cost:
            trial = partial(_with, fit, part.data, (*known, found))
            yield Proposal(f"allow for {found.described()}", trial, least_gain=-np.inf)
            return


def _drop(fit: Fit) -> Iterator[Proposal]:
    if part := fit.part(LadderLikelihood):
        for found in part.data.disagreements:
            trial = partial(
                _with, fit, part.data, tuple(own for own in part.data.disagreements if own is not found)
            )
            yield Proposal(
                f"do without {found.described()}",
                partial(_if_explained, fit, trial),
                least_gain=-SEARCH.clear,
            )


def _if_explained(fit: Fit, trial: Callable[[], Fit]) -> Fit:
    return fewer if explains(fewer := trial()) else fit


def _with(fit: Fit, data: LadderLikelihood, disagreements: tuple[Disagreement, ...]) -> Fit:
    return with_settled_weights(fit.with_part(data, data.having(disagreements=disagreements)).reweighted())


def _scored(fit: Fit, part: Part[LadderLikelihood]) -> Iterator[tuple[float, float, Disagreement]]:
    """Each candidate's gain in the linear model, and the log of the number that it was chosen from."""
    data, rows, nuisance = part
    residual, bands = fit.linear.residual[rows], list(_bands(data))
    floor = data.floor_and_gain(fit.noise, nuisance)[0]
    slopes = (floor - data.predict(fit.noise, nuisance)) * data.exponents[data.point_of] / data.stderr
    columns, cost = np.column_stack([fit.laplace.jacobian[rows], residual]), float(np.log(4 * len(bands)))
    for by, band in product(("way", "length", "round"), bands):
        found = Disagreement(by, *band)  # type: ignore[arg-type]
        if len(sides := found.sides(data)) > 1:
            own = slopes * np.array(list(sides.values()))
            information, gradient, _ = adjusted(fit, (own @ own.T)[None], (own @ columns)[None])
            precisions = information + np.eye(len(own)) / SPREADS[:, None, None] ** 2
            gains = np.linalg.solve(precisions, gradient[..., None])[..., 0] @ gradient[0]
            gains -= np.linalg.slogdet(precisions * SPREADS[:, None, None] ** 2)[1]
            yield float(np.logaddexp.reduce(gains / 2) - np.log(len(SPREADS))), cost, found
    worst = data.train_names[np.bincount(data.point_of, residual**2)[:-1].argmax()]
    scopes = [
        *data.rounds.tolist(),
        *np.unique(data.kinds[data.fundamentals[data.point_of] == 0]).tolist(),
        str(worst),
    ]
    misses, variances = residual * data.stderr / nuisance[0], (data.stderr / nuisance[0]) ** 2
    for found in (
        *(Disagreement("train", *band) for band in bands),
        *(Disagreement("train", only=s) for s in scopes),
    ):
        if (own := found.rows(data)).any():
            scatter, gain = best_scatter(misses[own], variances[own])
            choices = np.log(len(data.points)) if found.only == worst else cost
            yield gain, choices + SEARCH.handicap, replace(found, scatter=scatter)


def _bands(data: LadderLikelihood) -> Iterator[tuple[float, float]]:
    yield 0.0, np.inf
    octaves = np.log2(data.fundamentals[data.fundamentals > 0] / (2 * np.pi))
    for width in _OCTAVES if octaves.size else ():
        for low in np.arange(np.floor(octaves.min() / width) * width - width / 2, octaves.max(), width / 2):
            yield 2 * np.pi * 2**low, 2 * np.pi * 2 ** (low + width)
