"""The solver against Gaussian algebra done the long way, and the verdict's rules."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import multivariate_normal

from ccqns_lab import PulseSequence, Result
from ccqns_lab.control.requests import Request
from ccqns_lab.core.records import Check
from ccqns_lab.fitting.solver import Block, LinearFit, Region, maximise
from ccqns_lab.results.verdict import Plan, conclude
from ccqns_lab.spectra.priors import Prior

ROWS = 30


def linear_problem(seed):
    """Its noise is below 1, so that no error is inflated."""
    random = np.random.default_rng(seed)
    design = random.normal(size=(ROWS, 3))
    return design, design @ random.normal(0, 0.4, 3) + random.normal(0, 0.5, ROWS)


def solved(design, data, prior, lower=-np.inf):
    def evaluate(values):
        return SimpleNamespace(residual=data - design @ values, jacobian=design)

    region = Region(np.full(3, lower), np.full(3, np.inf), np.full(3, 10.0))
    return maximise(evaluate, np.zeros(3), [Block(np.arange(3), prior, 0)], lambda _: region, rounds=3)


@given(st.integers(0, 1000))
def test_a_family_of_priors_gives_the_exact_evidence_and_mixture(seed):
    (design, data), means, stds, chances = (
        linear_problem(seed),
        [0.0, 0.2, 0.0],
        [1.0, 0.3, 0.1],
        [0.2, 0.3, 0.5],
    )
    prior = Prior.mixture("abc", np.c_[means], [std**2 * np.eye(3) for std in stds], chances, step=1)
    found = solved(design, data, prior)
    evidences, centres = [], []
    for mean, std, chance in zip(means, stds, chances, strict=True):
        expected, covariance = design @ np.full(3, mean), np.eye(ROWS) + std**2 * design @ design.T
        evidences.append(np.log(chance) + multivariate_normal(expected, covariance).logpdf(data))
        centres.append(mean + std**2 * design.T @ np.linalg.solve(covariance, data - expected))
    assert found.evidence == pytest.approx(np.logaddexp.reduce(evidences) + ROWS / 2 * np.log(2 * np.pi))
    assert found.posterior()[0] == pytest.approx(softmax(evidences) @ centres, abs=2e-3)


@given(st.integers(0, 1000))
def test_the_closed_form_agrees_with_the_iteration(seed):
    design, data = linear_problem(seed)
    found, closed = solved(design, data, Prior.independent("abc", 0, 1)), LinearFit(design, data)
    mean, factor = closed.read(np.eye(3))
    assert -closed.cost == pytest.approx(found.evidence)
    assert (mean, factor @ factor.T) == tuple(map(pytest.approx, found.posterior()))


def test_a_parameter_at_its_bound_leaves_the_others_at_their_best():
    design, data = linear_problem(0)[0], linear_problem(0)[0] @ [1.0, -1.0, 0.5]
    found = solved(design, data, Prior.independent("abc", 0, 1e3), lower=0.0).values
    assert found[1] == 0
    assert found[::2] == pytest.approx(np.linalg.lstsq(design[:, ::2], data)[0], abs=0.03)


@pytest.mark.parametrize(
    ("failed", "plan", "no_other_cause", "status"),
    [
        ("goodness_of_fit", Plan((Request(PulseSequence("next1_1", 1e-6), 1),), True), False, "inconsistent"),
        (
            "goodness_of_fit",
            Plan((Request(PulseSequence("next1_1", 1e-6), 1),), True, may_cure=True),
            False,
            "needs_more",
        ),
        ("goodness_of_fit", Plan(unfinished=True, may_cure=True), False, "inconsistent"),
        ("holdout_decays", Plan(), False, "inconsistent"),
        ("kramers_kronig", Plan((Request(PulseSequence("next1_1", 1e-6), 1),), True), True, "needs_more"),
        ("kramers_kronig", Plan(unfinished=True), True, "budget_spent"),
        ("kramers_kronig", Plan(), True, "inconsistent"),
        ("kramers_kronig", Plan(), False, "converged"),
        ("named_model", Plan(), False, "converged"),
    ],
)
def test_every_failed_check_decides_the_status_or_is_warned_of(failed, plan, no_other_cause, status):
    start = Result(target="psd", status="converged", checks=(Check(failed, "fail", "It failed."),))
    result = conclude(start, plan, {} if no_other_cause else {failed: "A line explains it."})
    assert (result.status, bool(result.requests)) == (status, status == "needs_more")
    assert result.warnings[0].startswith("It failed.")
