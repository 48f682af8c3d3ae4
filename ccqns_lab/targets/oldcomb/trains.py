"""The exact whole-train response of the comb's sequences, against which the comb's own bias is sized."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.forward.train import Train
from ccqns_lab.inference.coefficients import CHANNELS, FROM_GENERATOR, by_axis
from ccqns_lab.inference.comb_inversion import READ, Table
from ccqns_lab.spectra.cells import Cells

_TO_READ = FROM_GENERATOR[[CHANNELS.index(each) for each in READ]].reshape(-1, 3, 4)[..., :3]
# Data that no spectrum explains can predict coefficients whose exponential overflows.
_WILD = 20.0


@lru_cache(maxsize=128)
def train_of(sequence: PulseSequence) -> Train:
    return Train.of(sequence)


@lru_cache(maxsize=16)
def cells_of(duration: float, top: float) -> Cells:
    """Cells that resolve trains of this duration up to `top`. Equal arguments give the same object."""
    return Cells.covering(2 * np.pi / duration, top)


def as_rows(generators: Floats) -> Floats:
    """Generators of shape (sequences, 3, 3, …) in the order of a `Table`, shape (rows, …)."""
    rows = np.einsum("cij,nij...->cn...", _TO_READ, generators)
    return rows.reshape(-1, *generators.shape[3:])


def exact_kernel(sequences: Sequence[PulseSequence], cells: Cells) -> Floats:
    """K such that a `Table` holds K @ Re S̃⁽⁺⁾ at second order, shape (rows, cells)."""
    return as_rows(np.array([_kernel(each, cells) for each in sequences]))


def static_response(sequences: Sequence[PulseSequence]) -> tuple[Floats, Floats]:
    """The rows of a `Table` for a unit of 1/T1, and for a unit of relative amplitude error."""
    generators = np.array([train_of(each).static_generators()[:, :3, :3] for each in sequences])
    return as_rows(generators[:, 1]), as_rows(generators[:, 2])


def axis_bias(table: Table, predicted: Floats) -> Floats:
    """What the logarithm by axis adds to these predicted rows, for the sequences that used it."""
    generators = np.einsum("cij,cn->nij", _TO_READ, np.clip(predicted, -_WILD, _WILD).reshape(len(READ), -1))
    logarithms = by_axis(np.pad(expm(generators), ((0, 0), (0, 0), (0, 1))))[..., :3]
    return as_rows((logarithms - generators) * table.by_axis[:, None, None])


@lru_cache(maxsize=512)
def _kernel(sequence: PulseSequence, cells: Cells) -> Floats:
    return train_of(sequence).kernel(cells)
