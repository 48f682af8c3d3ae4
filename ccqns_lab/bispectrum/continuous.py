"""One joint fit of the causal third cumulant, with exact filters."""

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.cumulants.basis import LagBasis
from ccqns_lab.cumulants.departures import Departures
from ccqns_lab.cumulants.fit import CumulantFit, Problem, fit_cumulant
from ccqns_lab.cumulants.priors import (
    SHAPE_CENTRE,
    SHAPE_WIDTH,
    broad_covariance,
    root_of,
    shape_starts,
    tuned_covariance,
)
from ccqns_lab.cumulants.regression import Family, Roots


def fit_third_order(departures: Departures, basis: LagBasis) -> CumulantFit:
    """Fit ⟨[[B1,B2]₊,B3]₊⟩ over the lags t1 − t2 and t2 − t3, with a prior tuned along each.

    The rows that measure y hold ⟨[[B1,B2]₋,B3]₋⟩ too, so that is fitted alongside. For classical noise the
    evidence switches it off, and those rows count in full.
    """

    def roots(shape: Floats) -> list[Roots]:
        first, second = (tuned_covariance(basis, each) for each in np.split(shape, 2))
        either = root_of(first + second)
        return [(root_of(first), root_of(second)), (either, either)]

    starts = np.array([np.append(each, [each[0], *SHAPE_CENTRE[1:]]) for each in shape_starts(12)])
    family = Family(roots, np.tile(SHAPE_CENTRE, 2), np.tile(SHAPE_WIDTH, 2), starts)
    broad = root_of(broad_covariance(basis))
    needed = "y+ and y- measured along x and z, for the bispectrum"
    return fit_cumulant(departures, basis, Problem(["++", "--"], family, [(broad, broad)] * 2, needed))
