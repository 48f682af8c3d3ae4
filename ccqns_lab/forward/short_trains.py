"""The response of sequences that are much shorter than those which set the bins, such as gates.

A train tabulates its filter in steps of an eighth of 2π/T. Straight lines between those entries serve a fit.
But they fill a filter's notches, and let a robust gate feel the slow noise that it refocuses.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from ccqns_lab.control.channels import Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.forward.train import Train, generator_of
from ccqns_lab.spectra.bins import FrequencyBins

# The entries around a frequency through which a polynomial goes. It follows a notch to 10⁻⁵ of a peak.
_STENCIL = np.arange(-4, 6)


class FineResponse(Response):
    """A `Response` whose kernels are interpolated to high order."""

    def _train(self, member: int, channel: Channel) -> Train:
        return _FineTrain(**vars(super()._train(member, channel)))


class _FineTrain(Train):
    def kernel(self, bins: FrequencyBins) -> Floats:
        omega, cumulative = self._cumulative
        weights = _interpolation(bins, float(omega[1]), len(omega))
        inside, table = weights.shape[0], cumulative.reshape(9, -1)
        tails = zip(table, self.moment.ravel() / 2, strict=True)
        below = np.array([np.append(0, np.cumsum(bins.share_out(omega, *tail))) for tail in tails])
        below[:, :inside] = (weights @ table[:, : weights.shape[1]].T).T
        return generator_of(np.diff(below).reshape(3, 3, -1))


@lru_cache(maxsize=16)
def _interpolation(bins: FrequencyBins, step: float, entries: int) -> sparse.csr_array:
    """Lagrange's weights from a table of an odd function to the first of the bins' edges."""
    places = bins.edges[:-1] / step
    places = places[places < entries - _STENCIL[-1] - 1]
    nodes = places.astype(int)[:, None] + _STENCIL
    others = ~np.eye(len(_STENCIL), dtype=bool)
    weights = np.prod(np.where(others, (places[:, None] - nodes)[:, None], 1), axis=-1)
    weights *= np.sign(nodes) / np.prod(np.where(others, _STENCIL[:, None] - _STENCIL, 1), axis=-1)
    return sparse.csr_array(
        (weights.ravel(), (np.arange(len(places)).repeat(len(_STENCIL)), np.abs(nodes).ravel()))
    )
