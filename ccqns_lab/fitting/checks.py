"""Whether residuals are as small as their errors say, and whether the readout drifted."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, xlogy

from ccqns_lab.core.measurements import REFERENCE, Count, Expectation, Measurements
from ccqns_lab.core.records import Check, Verdict
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.trains import LOST, TrainLikelihood

_DOUBTFUL, _DAMNING = 1e-3, 1e-6
_GROUP_TOLERANCE, _MOST_NAMED = 4.0, 6

_FALSE_ALARM_RATE = 1e-3
# With fewer of the rarer outcome in a mean row, the statistic does not follow χ².
_MIN_OUTCOMES = 5


def judge(chi2: float, freedom: float, tolerance: float) -> tuple[Verdict, float]:
    """A verdict and its p-value. To fail, χ² must be both improbable and `tolerance` times too large."""
    p = float(chdtrc(freedom, chi2))
    if p < _DAMNING and chi2 > tolerance * freedom:
        return "fail", p
    return ("warn" if p < _DOUBTFUL else "pass"), p


def scatters(fit: Fit, rows: np.ndarray | slice = slice(None)) -> bool:
    """Whether the residuals are larger than their errors, by enough to look for a cause."""
    squares = fit.linear.residual[rows] ** 2
    sigmas = SEARCH.scatter_sigmas[fit.likelihood.spans_decades]
    return bool(squares.mean() > 1 + sigmas * np.sqrt(2 / squares.size))


def ends_multistart(fit: Fit) -> bool:
    """Whether a fit is so good that no other initial guess is worth trying."""
    data, trains = fit.likelihood, fit.part(TrainLikelihood)
    # A model that errs widely hides its misfit.
    if trains and Effect.STRONG_LINES in fit.effects and trains.data.truncation.max() > LOST:
        return False
    # A few Ramsey trains that beat would drown among the hundreds of a ladder.
    if data.has_bands and any(scatters(fit, rows) for rows in data.groups.values() if not trains):
        return False
    # Several lines in decays may be the harmonics of one strong line, which a later guess would find.
    return not (scatters(fit) or (data.spans_decades and not trains and len(fit.noise.lines) > 1))


def passes(fit: Fit) -> bool:
    return goodness_check(fit).verdict == "pass"


def explains(fit: Fit) -> bool:
    return goodness_check(fit).verdict != "fail"


def search_checks(fit: Fit) -> Iterator[Check]:
    """A warning if the search reached its limit, or if the solver did not converge."""
    work, doubts = fit.work, []
    if untried := work.untried:
        more = f", and {len(untried) - _MOST_NAMED} more" * (len(untried) > _MOST_NAMED)
        doubts.append(
            f"The search reached its limit of {work.limit:,.0f} evaluations, so a better model may exist. "
            f"It left untried: {'; '.join(untried[:_MOST_NAMED])}{more}. To go on, raise `--max-evaluations`."
        )
    if not fit.laplace.converged:
        doubts.append("The solver stopped short of the best fit, so the values and their errors may be off.")
    if doubts:
        yield Check("search", "warn", " ".join(doubts), {"evaluations": work.spent, "untried": len(untried)})


def goodness_check(fit: Fit) -> Check:
    """χ² of the whole fit, and of its worst sequence or sweep."""
    # A fit with all the lines that the data allow can mimic much, so any doubt fails it.
    saturated = 0 < len(fit.noise.lines) == fit.likelihood.most_lines
    chi2, freedom, groups = fit.laplace.chi2, fit.laplace.freedom, fit.likelihood.groups
    verdict, p = judge(chi2, freedom, fit.likelihood.tolerance)
    squares = fit.linear.residual**2
    worst = max(groups, key=lambda name: (squares[groups[name]] - 1).sum() / np.sqrt(groups[name].sum()))
    rows = squares[groups[worst]]
    if judge(rows.sum(), len(rows), _GROUP_TOLERANCE)[0] == "fail" or (saturated and verdict == "warn"):
        verdict = "fail"
    opening = {
        "pass": "One spectrum explains all the data",
        "warn": "The data scatter more than their errors allow, so the error bars are widened",
        "fail": "No spectrum explains these data",
    }[verdict]
    message = f"{opening}: χ² is {chi2 / freedom:.2f} a degree of freedom."
    if verdict != "pass":
        message += f" The worst is {worst}, with {rows.mean():.1f} a point."
    return Check(
        "goodness_of_fit", verdict, message, {"chi2": chi2, "degrees_of_freedom": freedom, "p_value": p}
    )


def validity_check(data: TrainLikelihood) -> Check:
    """Whether the forward model holds for the trains. Where it does not, its wide errors hide a misfit."""
    lost = [
        sequence.name for sequence, error in zip(data.sequences, data.truncation, strict=True) if error > LOST
    ]
    figures = {"largest_model_error": float(data.truncation.max()), "sequences_lost": len(lost)}
    if not lost:
        return Check("validity", "pass", "The noise is weak enough for the model in every train.", figures)
    message = f"The noise is too strong for the model in {', '.join(lost)}"
    if 2 * len(lost) > len(data.sequences):
        return Check("validity", "fail", f"{message}, which are most of the trains.", figures)
    return Check("validity", "warn", f"{message}. The spectrum rests on the other trains.", figures)


def drift_check(measurements: Measurements, *, is_fitted: bool = False) -> Check:
    """Test whether the repeats of each `reference` setting share one mean, to within their errors."""
    repeats: dict[tuple[str, str], list[Count | Expectation]] = defaultdict(list)
    for row in measurements.rows:
        if row.sequence == REFERENCE and (row.shots if isinstance(row, Count) else row.stderr):
            repeats[row.prepare, row.measure].append(row)
    scatter = _scatter_of_counts if measurements.are_counts else _scatter_of_expectations
    tested = {setting: scatter(rows) for setting, rows in repeats.items() if len(rows) > 1}
    if not tested:
        return Check("drift", "skipped", "No `reference` setting was measured twice, so drift cannot show.")

    # Drift in one setting would drown in the sum, and a little in all would not show in any one.
    p_values = {setting: _p_value(chi2, dof) for setting, (chi2, dof, _) in tested.items()}
    worst = min(p_values, key=p_values.__getitem__)
    chi2, dof, _ = map(float, np.sum(list(tested.values()), axis=0))
    p_value = min(1.0, 2 * _p_value(chi2, dof), 2 * len(tested) * p_values[worst])
    span = tested[worst][2]
    figures = {"chi2": chi2, "degrees_of_freedom": dof, "p_value": p_value, "expectation_span": span}
    if p_value >= _FALSE_ALARM_RATE:
        return Check("drift", "pass", "Repeated `reference` rows agree within their errors.", figures)
    message = (
        f"Preparation or readout drifted: repeated `reference` rows differ beyond their errors "
        f"(p = {p_value:.1g}), and the expectation of {worst[0]} → {worst[1]} spans {span:.2g}. "
    )
    message += (
        "The fit follows the readout through the run." if is_fitted else "The error bars leave this out."
    )
    return Check("drift", "warn", message, figures)


def _p_value(chi2: float, dof: float) -> float:
    return float(chdtrc(dof, max(chi2, 0.0))) if dof else 1.0


def _scatter_of_counts(rows: list) -> tuple[float, int, float]:
    """The likelihood-ratio statistic, its degrees of freedom, and the span of the expectations."""
    table = np.array([(row.ones, row.shots - row.ones) for row in rows], dtype=float)
    shots, totals = table.sum(axis=1), table.sum(axis=0)
    span = 2 * float(np.ptp(table[:, 0] / shots))
    if totals.min() < _MIN_OUTCOMES * len(rows):
        return 0.0, 0, span
    expected = np.outer(shots, totals) / shots.sum()
    return 2 * float(xlogy(table, table / expected).sum()), len(rows) - 1, span


def _scatter_of_expectations(rows: list) -> tuple[float, int, float]:
    values = np.array([row.expectation for row in rows])
    weights = np.array([row.stderr for row in rows]) ** -2.0
    chi2 = weights @ (values - np.average(values, weights=weights)) ** 2
    return float(chi2), len(rows) - 1, float(np.ptp(values))
