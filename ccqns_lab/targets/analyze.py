"""The one analysis behind live runs and files. It keeps no state: rounds are read from sequence names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from ccqns_lab.control.pairs import of_one_qubit
from ccqns_lab.control.requests import is_of_axes, kind_of
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Check, Iteration
from ccqns_lab.core.timed import Record, ShotRecord
from ccqns_lab.design.alias_policy import AliasPolicy
from ccqns_lab.design.auto_policy import AutoPolicy
from ccqns_lab.design.axes import AxesPolicy
from ccqns_lab.design.comb_policy import CombPolicy
from ccqns_lab.design.gap_policy import GapPolicy
from ccqns_lab.design.line_policy import LinePolicy
from ccqns_lab.design.longer_policy import BLIND, LongerPolicy
from ccqns_lab.design.policy import Budget, Policy, first_unfinished
from ccqns_lab.design.shorter_policy import ShorterPolicy
from ccqns_lab.estimators.comb import NoComb
from ccqns_lab.estimators.comb_survey import Survey
from ccqns_lab.fitting.checks import drift_check
from ccqns_lab.fitting.search import Search, search
from ccqns_lab.io.arguments import as_decay_points, as_measurements, as_records, as_sequences, unit_doubts
from ccqns_lab.likelihoods.base import Likelihood
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.measured import measured_sequences, usable_sequences
from ccqns_lab.likelihoods.record import NothingRecorded, RecordLikelihood
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import conclude, is_refuted
from ccqns_lab.targets.axes import fit_axes
from ccqns_lab.targets.causes import fit_tomography
from ccqns_lab.targets.psd import PsdFit


@serial_algebra
def analyze(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions | None = None,
    *,
    decays: Sequence[DecayPoint] = (),
    records: Sequence[Record] = (),
) -> Result:
    """Estimate the noise by every estimator that the data allow, check it, and say what to measure next.

    A train leaves the Bloch map R·exp(𝒢), with 𝒢 = 4∫∫_{t1>t2} C(t1 − t2) [y(t1)]× [y(t2)]× at second order.
    One spectrum, the transform of C, is fitted to all rows. While the result's status is `needs_more`,
    measure its `requests`, add them to both arguments and call this again.

    Args:
        sequences: The trains that were played, with times in seconds.
        measurements: Their counts or expectation values. Both may be tables, such as DataFrames.
        options: The target, the adaptive rule and the budget.
        decays: Decay points of the same qubit. They enter the same fit.
        records: Records against time, or tables that `read_record` takes. So do they.

    Returns:
        Spectra in 1/s at frequencies in rad/s, with lines, checks and the next requests.

    Examples:
        >>> from ccqns_lab import paper_sequences
        >>> from ccqns_sim import Device, simulate
        >>> white = Device(noise=[{"kind": "white", "level_per_s": 2e4}])
        >>> result = analyze(paper_sequences(), simulate(paper_sequences(), white, shots=10**5, seed=0))
        >>> result.status, round(result.model.spectrum(2e7).real / 1e3)
        ('converged', 20)
    """
    sequences, decays = as_sequences(sequences, pairs=True), as_decay_points(decays)
    measurements = as_measurements(measurements, sequences)
    options = options or AnalysisOptions(target="cross" if measurements.are_of_pair else "psd")
    if options.target == "cross" or measurements.are_of_pair:
        from ccqns_lab.targets.cross import analyze_pair

        return analyze_pair(sequences, measurements, options, decays, as_records(records))
    sequences = of_one_qubit(sequences)
    if any(kind_of(each.name) for each in sequences):
        return _analyze_auto(sequences, measurements, options, decays, as_records(records))
    measured, left_out = usable_sequences(sequences, measurements)
    others, unused = _joined([], decays, as_records(records), options, alone=False)
    left_out += unused
    if options.target == "axes":
        fitted, result = fit_axes(measured, measurements, others, t1=options.t1)
        leading, causes = list[Policy]((LinePolicy(), GapPolicy())), dict[str, str]()
    else:
        classical = options.target == "psd"
        fitted = fit_tomography(measured, measurements, others, classical=classical, t1=options.t1)
        result, leading, causes = _with_comb(fitted, measurements, options)
    result = replace(
        result,
        checks=(*result.checks, drift_check(measurements)),
        warnings=(*unit_doubts(sequences, decays), *left_out, *result.warnings),
    )
    policies = [AliasPolicy(), *leading]
    if options.target == "quantum":
        from ccqns_lab.targets.commutator import with_commutator

        result = with_commutator(result, measured, measurements, options)
    elif options.target == "bispectrum":
        from ccqns_lab.targets.bispectrum import with_bispectrum

        # Its policy comes last: while S̃⁽⁺⁾ is unsettled, so is what gets subtracted from the third order.
        result, own = with_bispectrum(result, measured, measurements, options)
        policies += own
    return _concluded(result, fitted.search, policies, sequences, options, causes)


@serial_algebra
def analyze_decay(
    points: Sequence[DecayPoint],
    *,
    model: str | None = None,
    t1: float | None = None,
    records: Sequence[Record] = (),
) -> Result:
    """Estimate the spectrum from Ramsey, echo, CPMG, XY, Uhrig, spin-lock and T1 decays, as measured.

    A point reads offset + contrast·exp(−χ − T/2T1), with χ = (2/π)∫₀^∞ Re S̃⁽⁺⁾(ω)|F(ω)|² dω. Each curve gets
    its own contrast and offset, and Ramsey its fringes, where the evidence asks for them.

    Args:
        points: In any order, with or without error bars. They may repeat. Or what `read_decay` takes.
        model: A named model to fit as well, such as `white + line`.
        t1: In seconds, if it is known and no `t1` curve is given. Without either, the spectrum includes T1.
        records: Records against time, or tables that `read_record` takes. With them `points` may be empty.

    Returns:
        The spectrum in 1/s at frequencies in rad/s. Its `estimates` hold T1, T2* and the echo's T2, as far as
        the data give them. The status is `needs_more` if a line could be at another harmonic.

    Examples:
        A population that falls from 1 to ½ in 20 µs, of which T1 takes a third:

        >>> times = np.linspace(1e-6, 80e-6, 40)
        >>> points = [DecayPoint(1, t, signal=(1 + np.exp(-t / 20e-6)) / 2, stderr=0.001) for t in times]
        >>> result = analyze_decay(points, t1=30e-6)
        >>> round(result.estimates["t2_echo_s"].value * 1e6), round(result.model.spectrum(1.5e5).real / 1e3)
        (20, 17)
    """
    options, points = AnalysisOptions(model=model, t1=t1), as_decay_points(points)
    likelihood, unused = _joined([], points, as_records(records), options, alone=not points)
    fitted = PsdFit.of(search(likelihood or DecayLikelihood(points)))
    result = fitted.result()
    result = replace(result, warnings=(*unit_doubts(points=points), *unused, *result.warnings))
    return _concluded(result, fitted.search, [AliasPolicy()], (), options, {})


def _joined(
    parts: list[Likelihood],
    decays: Sequence[DecayPoint],
    records: Sequence[Record],
    options: AnalysisOptions,
    *,
    alone: bool,
) -> tuple[Likelihood | None, tuple[str, ...]]:
    """The sum of all these data, and a warning for records that say nothing. Those `alone` must."""
    parts, warnings = [*parts, *([DecayLikelihood(decays, t1=options.t1)] if decays else [])], list[str]()
    try:
        parts += [RecordLikelihood(records, alone=alone)] if records else []
    except NothingRecorded as reason:
        if alone:
            raise
        warnings.append(f"The record is left out. {reason}")
    return reduce(add, parts) if parts else None, tuple(warnings)


def _analyze_auto(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions,
    decays: Sequence[DecayPoint],
    records: Sequence[Record],
) -> Result:
    if (options.target, options.method) != ("psd", "continuous"):
        raise InputError(
            "The trains of `auto` must be analysed for `psd` by `continuous`, but are for "
            f"`{options.target}` "
            f"by `{options.method}`."
        )
    measured, left_out = measured_sequences(sequences, measurements)
    own = [each for each in measured if kind_of(each.name)]
    budget = Budget.after(sequences, options)
    recorded = sum(len(each) for each in records if options.record and isinstance(each, ShotRecord))
    asked = own + [each for each in measured if is_of_axes(each.name)]
    policy = AutoPolicy(
        asked, measurements.select(each.name for each in asked), options, budget.limits, recorded
    )
    result = Result(
        target="psd",
        status="needs_more",
        checks=(drift_check(measurements),),
        iterations=(Iteration(None, None, ""),),
        warnings=left_out,
        estimates=dict(policy.look.estimates()),
    )
    if not policy.is_surveyed:
        return conclude(result, policy.opening(), {})
    ladder = LadderLikelihood(own, measurements, policy.look, t1=options.t1)
    likelihood, unused = _joined([ladder], decays, records, options, alone=False)
    found = None
    if others := [each for each in measured if each not in own]:
        rows = measurements.select(each.name for each in others)
        others = usable_sequences(others, rows)[0]
        if asked == own:
            fitted = fit_tomography(others, rows, likelihood, t1=options.t1)
        else:
            fitted, found = fit_axes(others, rows, likelihood, t1=options.t1)
    else:
        fitted = PsdFit.of(search(likelihood or ladder))
    plan = policy.plan(fitted.search, budget, explained=fitted.explains)
    found = found or fitted.result(brief=bool(plan.requests))
    found = replace(
        found,
        checks=found.checks + result.checks,
        iterations=result.iterations,
        warnings=(*left_out, *unused, *found.warnings),
    )
    return conclude(_with_model(found, fitted.search, options), plan, {})


def _with_model(result: Result, found: Search, options: AnalysisOptions) -> Result:
    if options.model is None:
        return result
    from ccqns_lab.targets.named import with_named_model

    return with_named_model(result, options.model, found.fit)


def _with_comb(
    fitted: PsdFit, measurements: Measurements, options: AnalysisOptions
) -> tuple[Result, list[Policy], dict[str, str]]:
    """The continuous result with the comb's beside it, the loop's policies, and causes for the verdict."""
    try:
        if options.method != "comb" and fitted.is_past_the_comb:
            raise NoComb(
                "The comb holds only to second order, and this noise is too slow or strong for that."
            )
        survey = Survey(fitted.search.fit, measurements, options.logarithm)
    except NoComb as reason:
        if options.method == "comb":
            raise
        result = fitted.result()
        skipped = (Check(name, "skipped", str(reason)) for name in ("kramers_kronig", "cross_channel"))
        result = replace(result, checks=(*result.checks, *skipped), iterations=(Iteration(None, None, ""),))
        blind = np.mean(np.asarray(result.spectrum().resolved)) < BLIND
        return result, [LinePolicy(), GapPolicy(), *([LongerPolicy()] if blind else [])], {}
    policies: list[Policy]
    if options.method == "comb":
        leading = CombPolicy(survey)
        comb, policies, causes = leading.result(), [leading], {}
    else:
        comb = survey.result()
        causes = survey.causes() if any(each.verdict == "fail" for each in comb.checks) else {}
        flagged = None if "kramers_kronig" in causes else comb.iterations[-1].interval
        policies = [LinePolicy(), GapPolicy(flagged)]
        # The comb's remarks on single trains and static terms would only mislead about the continuous fit.
        comb = replace(comb, warnings=())
    result = fitted.result(np.concatenate([spectrum.omega for spectrum in comb.spectra]))
    result = replace(
        result,
        spectra=result.spectra + comb.spectra,
        checks=result.checks + comb.checks,
        iterations=comb.iterations,
        warnings=result.warnings + comb.warnings,
        estimates={**result.estimates, **(comb.estimates if fitted.explains else {})},
        matrices=comb.matrices,
    )
    return result, policies, causes


def _concluded(
    result: Result,
    found: Search,
    policies: Sequence[Policy],
    sequences: Sequence[PulseSequence],
    options: AnalysisOptions,
    causes: Mapping[str, str],
) -> Result:
    result = _with_model(result, found, options)
    # The paper's loop asks for no shorter trains.
    first: list[Policy] = [] if options.method == "comb" else [ShorterPolicy()]
    first += [AxesPolicy()] if options.target == "axes" else []
    policies = first if is_refuted(result.checks) else [*first, *policies]
    plan = first_unfinished(policies, found, Budget.after(sequences, options))
    return conclude(result, plan, causes)
