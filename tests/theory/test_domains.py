import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab.core.errors import InputError
from ccqns_lab.theory.domains import principal_domain, stabiliser


def test_the_zzz_domain_is_the_usual_wedge():
    domain = principal_domain("zzz", 4)
    assert domain.points.tolist() == [[0, 0], [1, 0], [1, 1], [2, 0], [2, 1], [3, 0]]
    assert domain.multiplicities.tolist() == [1, 6, 6, 6, 12, 6]
    assert domain.size == 8


def test_the_xzz_domain_is_three_wedges_around_the_zzz_one():
    zzz, xzz, zxz = (principal_domain(word, 12) for word in ("zzz", "xzz", "zxz"))
    assert xzz.multiplicities.max() == 4
    assert (xzz.multiplicities == 4).sum() >= 3 * (zzz.multiplicities == 12).sum()
    assert set(map(tuple, zzz.points)) < set(map(tuple, xzz.points))
    assert set(map(tuple, xzz.points)) != set(map(tuple, zxz.points))
    assert xzz.size == zxz.size


def test_second_order_has_a_real_spectrum_for_zz_and_a_complex_one_for_zx():
    zz, zx = principal_domain("zz", 3), principal_domain("zx", 3)
    assert zz.multiplicities.tolist() == zx.multiplicities.tolist() == [1, 2, 2]
    assert (zz.real.tolist(), zx.real.tolist()) == ([True] * 3, [True, False, False])


@given(st.text("xyz", min_size=2, max_size=5), st.integers(1, 3), st.integers(0, 99))
def test_a_sum_over_the_lattice_folds_onto_the_domain(word, harmonics, seed):
    generator, domain = np.random.default_rng(seed), principal_domain(word, harmonics)
    filters = {axis: np.fft.fft(generator.normal(size=16)) for axis in "xyz"}
    weights = generator.normal(size=len(word))

    def product(points):
        return np.prod([filters[axis][k] for axis, k in zip(word, points.T, strict=True)], axis=0)

    def spectrum(points):
        return np.exp(1j * points @ weights)

    points = np.column_stack([domain.points, -domain.points.sum(axis=1)])
    projected = np.mean([spectrum(points[:, order]) for order in stabiliser(word)], axis=0)
    whole = product(domain.lattice) @ spectrum(domain.lattice)
    assert (domain.multiplicities * product(points) @ projected).real == pytest.approx(whole.real)
    assert product(domain.lattice) @ domain.expansion @ domain.unknowns(projected) == pytest.approx(whole)
    assert domain.values(domain.unknowns(projected)) == pytest.approx(projected)


@pytest.mark.parametrize(("word", "harmonics"), [("z", 3), ("zq", 3), ("zzz", 0), ("zzzzzz", 100)])
def test_impossible_domains_are_refused(word, harmonics):
    with pytest.raises(InputError, match="must"):
        principal_domain(word, harmonics)
