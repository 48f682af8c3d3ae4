import re
from functools import reduce
from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm, logm

from ccqns_lab.core.errors import InputError
from ccqns_lab.theory.rules import BASIS, PAULI, filter_weights, order_phase, selection_rule

# Half of I⁽ᵏ⁾ at k = 2 and 3, from an independent fit to the exact propagators of random baths.
TABLE = {
    "x1": "yy(+) zz(+) izxy(++) -iyxz(++) iyzx(--) -izyx(--)",
    "xx": "iyz(-) -izy(-) yyx(+-) -yxy(+-) zzx(+-) -zxz(+-)",
    "xy": "izx(+) yxx(++) yyy(++) zzy(++) yzz(--) -zyz(--)",
    "xz": "-iyx(+) yyz(++) zxx(++) zzz(++) zyy(--) -yzy(--)",
    "y1": "xx(+) zz(+) ixyz(++) -izyx(++) izxy(--) -ixzy(--)",
    "yx": "-izy(+) xxx(++) xyy(++) zzx(++) xzz(--) -zxz(--)",
    "yy": "izx(-) -ixz(-) xxy(+-) -xyx(+-) zzy(+-) -zyz(+-)",
    "yz": "ixy(+) xxz(++) zyy(++) zzz(++) zxx(--) -xzx(--)",
    "z1": "xx(+) yy(+) iyzx(++) -ixzy(++) ixyz(--) -iyxz(--)",
    "zx": "iyz(+) xxx(++) xzz(++) yyx(++) xyy(--) -yxy(--)",
    "zy": "-ixz(+) xxy(++) yyy(++) yzz(++) yxx(--) -xyx(--)",
    "zz": "ixy(-) -iyx(-) xxz(+-) -xzx(+-) yyz(+-) -yzy(+-)",
}
FACTORS = {"": 2, "-": -2, "i": 2j, "-i": -2j}
KICKS, LEVELS = 4, 3


@pytest.mark.parametrize("logarithm", ["axis", "map"])
@pytest.mark.parametrize("channel", TABLE)
def test_rules_equal_the_table(channel, logarithm):
    entries = re.findall(r"(-?i?)([xyz]+)\(([+-]+)\)", TABLE[channel])
    expected = {(axes, brackets): FACTORS[factor] for factor, axes, brackets in entries}
    terms = [term for k in (2, 3) for term in selection_rule(k, *channel, mean=False, logarithm=logarithm)]
    assert {(term.axes, term.cumulants[0].brackets): term.coefficient for term in terms} == expected
    for (axes, brackets), value in expected.items():
        weight = filter_weights(*channel, brackets)[tuple("xyz".index(axis) for axis in axes)]
        assert weight == pytest.approx(value * order_phase(len(axes), *channel))


class KickedBath:
    """A random finite bath that meets the qubit in steps t, with H = Σ y[t, a, b] σ_a ⊗ B[t, b]."""

    def __init__(self, couplings, seed):
        generator = np.random.default_rng(seed)
        size = (KICKS, len(couplings), LEVELS, 2 * LEVELS)
        operators = generator.normal(size=size).view(complex)
        self.operators = (operators + operators.conj().swapaxes(-1, -2)) / 4
        root = generator.normal(size=(LEVELS, 2 * LEVELS)).view(complex)
        self.state = root @ root.conj().T / np.sum(np.abs(root) ** 2)
        self.control = generator.normal(size=(KICKS, 3, len(couplings))) / 2
        self.couplings, self._cumulants = couplings, {}

    def exact_orders(self, logarithm):
        """Orders 0 to 4 of every I_{α,γ}, from Taylor coefficients in the coupling's strength."""
        circle = 0.04 * np.exp(2j * np.pi * np.arange(12) / 12)
        values = np.array([self._exponents(strength, logarithm) for strength in circle])
        return np.fft.fft(values, axis=0)[:5] / 12 / 0.04 ** np.arange(5)[:, None, None]

    def _exponents(self, strength, logarithm):
        steps = np.einsum("tab,aij,tbkl->tikjl", self.control, PAULI[1:], self.operators)
        propagator = reduce(
            np.matmul, [expm(-1j * strength * each.reshape(2 * LEVELS, -1)) for each in steps]
        )
        evolved = [propagator @ np.kron(each, self.state) @ np.linalg.inv(propagator) for each in PAULI]
        bloch = np.array(
            [[np.trace(np.kron(row, np.eye(LEVELS)) @ each) / 2 for each in evolved] for row in PAULI]
        )
        matrix = logm(bloch) if logarithm == "map" else bloch
        operators = [PAULI[row] @ np.tensordot(matrix[row], PAULI, 1) for row in (1, 2, 3)]
        return (
            np.einsum("aij,gji->ag", operators if logarithm == "map" else [*map(logm, operators)], PAULI) / 2
        )

    def overlap(self, term):
        """The term's integral over ordered times. Times within one step share its simplex."""
        order = len(term.axes)
        axes = ["xyz".index(axis) for axis in term.axes]
        sources = [self.couplings.index(axis) for axis in term.couplings]
        factors = [
            (self.control[:, a, b], [time]) for time, (a, b) in enumerate(zip(axes, sources, strict=True))
        ]
        for times, brackets in term.cumulants:
            factors.append(
                (self._cumulant("+" + brackets, tuple(sources[time] for time in times)), list(times))
            )
        return np.einsum(SIMPLEX[order], range(order), *(each for pair in factors for each in pair), [])

    def _cumulant(self, signs, sources):
        """The nested bracket's moment, less every split into the first operator's cumulant and a moment."""
        if (signs, sources) not in self._cumulants:
            total, everything = self._moment(signs, sources), range(len(signs))
            for chosen in product([True, False], repeat=len(signs) - 1):
                inside = [0, *(index for index in everything[1:] if chosen[index - 1])]
                outside = [index for index in everything if index not in inside]
                if outside and signs[outside[0]] == "+":
                    first, rest = (
                        ("".join(signs[i] for i in part), tuple(sources[i] for i in part))
                        for part in (inside, outside)
                    )
                    total = total - 2 * np.einsum(
                        self._cumulant(*first), inside, self._moment(*rest), outside
                    )
            self._cumulants[signs, sources] = total
        return self._cumulants[signs, sources]

    def _moment(self, signs, sources):
        nested = self.operators[:, sources[0]]
        for sign, source in zip(signs[1:], sources[1:], strict=True):
            nested, then = nested[..., None, :, :], self.operators[:, source]
            nested = nested @ then + (1 if sign == "+" else -1) * then @ nested
        return np.einsum("...ij,ji->...", nested, self.state)


def simplex_volumes(order):
    """Step 0 is the latest. n times in one step have the volume 1/n!."""
    volumes = np.zeros((KICKS,) * order)
    for steps in product(range(KICKS), repeat=order):
        if list(steps) == sorted(steps):
            volumes[steps] = 1 / np.prod([steps[: index + 1].count(step) for index, step in enumerate(steps)])
    return volumes


SIMPLEX = {order: simplex_volumes(order) for order in range(1, 5)}


@pytest.mark.parametrize(("couplings", "logarithm"), [("z", "axis"), ("z", "map"), ("xz", "axis")])
def test_rules_match_the_exact_propagator_of_a_random_bath(couplings, logarithm):
    bath = KickedBath(couplings, seed=1)
    exact = bath.exact_orders(logarithm)
    assert np.abs(exact[4]).max() > 0.1
    for order, (row, alpha), (column, gamma) in product(range(1, 5), enumerate("xyz"), enumerate(BASIS)):
        terms = selection_rule(order, alpha, gamma, couplings=couplings, logarithm=logarithm)
        derived = sum(term.coefficient * bath.overlap(term) for term in terms)
        assert (-1j) ** order * derived == pytest.approx(exact[order, row, column], abs=1e-6)


def test_the_mean_turns_the_qubit_about_its_filter():
    assert filter_weights("x", "z", "").tolist() == [0, 0, 2]
    assert not filter_weights("x", "x", "").any()


@pytest.mark.parametrize("order", [2, 3, 4])
def test_classical_noise_leaves_the_parallel_coefficient_empty(order):
    terms = selection_rule(order, "y", "y")
    assert terms
    assert all(any("-" in each.brackets for each in term.cumulants) for term in terms)


@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [
        ((0, "x", "1"), {}),
        ((99, "x", "1"), {}),
        ((2, "1", "x"), {}),
        ((2, "x", "xy"), {}),
        ((2, "x", "y"), {"couplings": "zz"}),
    ],
)
def test_impossible_rules_are_refused(arguments, keywords):
    with pytest.raises(InputError, match="must"):
        selection_rule(*arguments, **keywords)
