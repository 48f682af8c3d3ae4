"""Selection rules: which filters and bath cumulants enter each coefficient I_{α,γ}.

They are derived from the Pauli algebra. The interaction −i[σ_a ⊗ B, ρ] splits into a commutator on the
qubit times an anticommutator on the bath (sign +), and the reverse (sign −). The Dyson series then gives
the Bloch map in the bath's moments, a logarithm connects it, and the moments are expanded in cumulants.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import Logarithm
from ccqns_lab.core.scalars import takes_numbers

BASIS = "1xyz"
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

Block = tuple[int, ...]


class Cumulant(NamedTuple):
    """The connected part of ⟨[[B(t_i), B(t_j)]_±, …]_±⟩, where `times` = (i, j, …) and 0 is the latest.

    With one time and no brackets it is the mean.
    """

    times: Block
    brackets: str


@dataclass(frozen=True)
class Term:
    """coefficient · ∫_{t_0>t_1>…} Π_u y_{axes[u],couplings[u]}(t_u) · Π cumulants.

    With a single cumulant this is coefficient · ∫dω/(2π)^{k−1} F_axes S̃^{brackets}.
    """

    coefficient: complex
    axes: str
    couplings: str
    cumulants: tuple[Cumulant, ...]


@takes_numbers("order")
def selection_rule(
    order: int,
    alpha: str,
    gamma: str,
    *,
    couplings: str = "z",
    mean: bool = True,
    logarithm: Logarithm = "axis",
) -> tuple[Term, ...]:
    """The filters and bath cumulants that enter the overlap I⁽ᵏ⁾_{α,γ}.

    The measured coefficient is I_{α,γ} = Σ_k (−i)^{k−1+s} I⁽ᵏ⁾_{α,γ}, with s = 1 for γ ∈ {1, α} and 0
    otherwise. A term with one cumulant adds coefficient·∫d^{k−1}ω/(2π)^{k−1} F_axes S̃^{brackets} to I⁽ᵏ⁾.

    Args:
        order: k, from 1.
        alpha: The measured axis: x, y or z.
        gamma: The component: 1, x, y or z.
        couplings: The axes b of the interaction Σ_b σ_b ⊗ B_b.
        mean: Whether to keep the terms that hold the mean of B.
        logarithm: `axis` for the paper's logarithm of V_α, or `map` for that of the whole Bloch map.

    Returns:
        The terms whose sum is I⁽ᵏ⁾_{α,γ}. Each has a `coefficient` without unit, the filter's `axes` with the
        latest time first, their `couplings`, and its `cumulants`.

    Examples:
        The decay of x is I⁽²⁾_{x,1} = 2∫dω/2π (F_yy + F_zz) S̃⁽⁺⁾:

        >>> terms = selection_rule(2, "x", "1", mean=False)
        >>> [(term.coefficient.real, term.axes, term.cumulants[0].brackets) for term in terms]
        [(2.0, 'yy', '+'), (2.0, 'zz', '+')]
    """
    if not couplings or set(couplings) - set("xyz") or len(set(couplings)) < len(couplings):
        raise InputError(f"couplings must be distinct letters from xyz, but are {couplings!r}.")
    column = _component(alpha, gamma)
    terms = []
    for cumulants, tensor in _expansion(order, alpha, logarithm).items():
        if not mean and any(len(cumulant.times) == 1 for cumulant in cumulants):
            continue
        weights = np.round(tensor[..., column] / (-1j) ** order, 12)
        for index, word in product(np.argwhere(weights), product(couplings, repeat=order)):
            axes = "".join("xyz"[axis] for axis in index)
            terms.append(Term(complex(weights[tuple(index)]), axes, "".join(word), cumulants))
    return tuple(terms)


def order_phase(order: int, alpha: str, gamma: str) -> complex:
    """(−i)^{k−1+s}, with s = 1 for γ ∈ {1, α} and 0 otherwise."""
    return (-1j) ** (order - 1 + (gamma in ("1", alpha)))


@cache
def filter_weights(alpha: str, gamma: str, brackets: str) -> Complexes:
    """w such that S̃^{brackets} adds Σ w[a, b, …] ∫dω/(2π)^{k−1} F_{ab…} S̃ to the measured I_{α,γ}.

    The shape is (3,) * k over the axes xyz, with k = len(brackets) + 1. Empty brackets stand for the mean
    of B, which adds Σ w[a] F_a(0) ⟨B⟩. Both logarithms have the same weights.
    """
    if set(brackets) - set("+-"):
        raise InputError(f"brackets must consist of + and -, but are {brackets!r}.")
    order = len(brackets) + 1
    tensor = _moment_operator("+" + brackets, alpha, "axis")
    weights = _components(tensor, alpha, "axis")[..., _component(alpha, gamma)] / 2 ** (order - 1)
    weights = weights * order_phase(order, alpha, gamma) / (-1j) ** order
    weights.setflags(write=False)
    return weights


@cache
def map_weights(brackets: str) -> Complexes:
    """`filter_weights` for the elements of the Bloch map, shape (3,) * k + (4, 4) over (1, x, y, z)."""
    steps = [_superoperators(sign) for sign in "+" + brackets]
    weights = _chain(steps) / 2 ** len(brackets)
    weights.setflags(write=False)
    return weights


def _component(alpha: str, gamma: str) -> int:
    if alpha not in set("xyz") or gamma not in set(BASIS):
        raise InputError(f"alpha must be x, y or z and gamma 1, x, y or z, but are {alpha!r} and {gamma!r}.")
    return BASIS.index(gamma)


def _superoperators(sign: str) -> Complexes:
    """−i[σ_a, ·] for the bath's sign +, and −i{σ_a, ·} for −, in the Pauli basis. Shape (3, 4, 4)."""
    left = np.einsum("mij,ajk,nki->amn", PAULI, PAULI[1:], PAULI) / 2
    right = np.einsum("mij,njk,aki->amn", PAULI, PAULI, PAULI[1:]) / 2
    return -1j * (left - right if sign == "+" else left + right)


def _chain(factors: list[Complexes]) -> Complexes:
    """The matrix product of tensors of matrices, keeping the leading axes of each in turn."""
    total = factors[0]
    for factor in factors[1:]:
        total = np.moveaxis(np.tensordot(total, factor, (-1, -2)), total.ndim - 2, -2)
    return total


@cache
def _moment_operator(signs: str, alpha: str, logarithm: Logarithm) -> Complexes:
    """What multiplies the moment of the halved bath superoperators with these signs, in the map or V_α."""
    bloch = map_weights(signs[1:]) * 2 ** (len(signs) - 1)
    if logarithm == "map":
        return bloch
    row = BASIS.index(alpha)
    return PAULI[row] @ np.tensordot(bloch[..., row, :], PAULI, 1)


def _components(operator: Complexes, alpha: str, logarithm: Logarithm) -> Complexes:
    """The Pauli components of log V_α, or of what stands for it in the logarithm of the map."""
    if logarithm == "map":
        row = BASIS.index(alpha)
        operator = PAULI[row] @ np.tensordot(operator[..., row, :], PAULI, 1)
    return np.einsum("...ij,gji->...g", operator, PAULI) / 2


@cache
def _expansion(order: int, alpha: str, logarithm: Logarithm) -> dict[tuple[Cumulant, ...], Complexes]:
    """For each product of cumulants, its weight in the exponent, shape (3,) * order + (4,)."""
    if order < 1:
        raise InputError(f"The order must be at least 1, but is {order}.")
    caps.require_at_most("The order of a selection rule", order, caps.RULE_ORDER)
    weights: dict[tuple[Cumulant, ...], Complexes] = defaultdict(lambda: np.zeros((), dtype=complex))
    for later in product("+-", repeat=order - 1):
        signs = "+" + "".join(later)
        for moments in _partitions(tuple(range(order)), signs):
            connected = _components(_log_operator(moments, signs, alpha, logarithm), alpha, logarithm)
            for pieces in product(*(list(_partitions(block, signs)) for block in moments)):
                blocks = sorted(block for piece in pieces for block in piece)
                key = tuple(Cumulant(block, "".join(signs[time] for time in block[1:])) for block in blocks)
                weights[key] = weights[key] + connected / 2 ** (order - len(blocks))
    return dict(weights)


def _log_operator(moments: tuple[Block, ...], signs: str, alpha: str, logarithm: Logarithm) -> Complexes:
    """The share of one product of moments in log(1 + X) = Σ_r (−1)^{r−1} X^r / r."""
    orders = []
    for blocks in permutations(moments):
        words = ["".join(signs[time] for time in block) for block in blocks]
        chained = _chain([_moment_operator(word, alpha, logarithm) for word in words])
        times = [time for block in blocks for time in block]
        orders.append(np.moveaxis(chained, range(len(times)), times))
    return np.sum(orders, axis=0) * (-1) ** (len(moments) - 1) / len(moments)


def _partitions(times: Block, signs: str) -> Iterator[tuple[Block, ...]]:
    """Set partitions whose blocks all begin with +, as the trace of a commutator vanishes."""
    if not times:
        yield ()
        return
    last = times[-1]
    for blocks in _partitions(times[:-1], signs):
        if signs[last] == "+":
            yield (*blocks, (last,))
        for index, block in enumerate(blocks):
            yield (*blocks[:index], (*block, last), *blocks[index + 1 :])
