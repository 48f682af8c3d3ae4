"""The one analysis behind live runs and files. It keeps no state: rounds are read from sequence names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccqns_lab.control.pairs import of_one_qubit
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
from ccqns_lab.design.policy import Budget, Policy
from ccqns_lab.design.shorter_policy import ShorterPolicy
from ccqns_lab.estimators.comb import NoComb
from ccqns_lab.estimators.comb_survey import Survey
from ccqns_lab.fitting.checks import drift_check
from ccqns_lab.fitting.search import Findings
from ccqns_lab.io.arguments import as_decay_points, as_measurements, as_records, as_sequences
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.measured import measured_sequences
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import conclude
from ccqns_lab.spectra.formula import NoiseComponent
from ccqns_lab.targets.axes import with_channels
from ccqns_lab.targets.conclusion import concluded
from ccqns_lab.targets.findings import findings
from ccqns_lab.targets.psd import psd_result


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
    if any(sequence.purpose.kind for sequence in sequences):
        return _analyze_auto(sequences, measurements, options, decays, as_records(records))
    found = findings(sequences, measurements, options, decays, as_records(records))
    measured, policies, causes = (
        found.fit.parts[0].data.sequences,
        list[Policy]([AliasPolicy()]),
        dict[str, str](),
    )
    if options.target == "axes":
        result, leading = with_channels(psd_result(found), found), list[Policy]((LinePolicy(), GapPolicy()))
    else:
        result, leading, causes = _with_comb(found, measurements, options)
    result, policies = replace(result, checks=(*result.checks, drift_check(measurements))), policies + leading
    if options.target == "quantum":
        from ccqns_lab.targets.commutator import with_commutator

        result = with_commutator(result, measured, measurements, options)
    elif options.target == "bispectrum":
        from ccqns_lab.targets.bispectrum import with_bispectrum

        # Its policy comes last: while S̃⁽⁺⁾ is unsettled, so is what gets subtracted from the third order.
        result, own = with_bispectrum(result, measured, measurements, options)
        policies += own
    # The paper's loop asks for no shorter trains.
    first = list[Policy]([ShorterPolicy()] * (options.method != "comb"))
    first += [AxesPolicy()] * (options.target == "axes")
    return concluded(result, found, Budget.after(sequences, options), options, first, policies, causes)


@serial_algebra
def analyze_decay(
    points: Sequence[DecayPoint],
    *,
    model: str | None = None,
    t1: float | None = None,
    records: Sequence[Record] = (),
    components: Sequence[NoiseComponent] = (),
    max_evaluations: int = AnalysisOptions.max_evaluations,
) -> Result:
    """Estimate the spectrum from Ramsey, echo, CPMG, XY, Uhrig, spin-lock and T1 decays, as measured.

    A point reads offset + contrast·exp(−χ − T/2T1), with χ = (2/π)∫₀^∞ Re S̃⁽⁺⁾(ω)|F(ω)|² dω. Each curve gets
    its own contrast and offset, and Ramsey its fringes, where the evidence asks for them.

    Args:
        points: In any order, with or without error bars. They may repeat. Or what `read_decay` takes.
        model: A named model to fit as well, such as `white + line`.
        t1: In seconds, if it is known and no `t1` curve is given. Without either, the spectrum includes T1.
        records: Records against time, or tables that `read_record` takes. With them `points` may be empty.
        components: Sources of noise of your own, to fit beside the background and the lines.
        max_evaluations: The limit on the search, as in `AnalysisOptions`.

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
    options = AnalysisOptions(model=model, t1=t1, components=components, max_evaluations=max_evaluations)
    found = findings((), None, options, as_decay_points(points), as_records(records))
    return concluded(psd_result(found), found, Budget.after((), options), options, [], [AliasPolicy()])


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
    asked = [sequence for sequence in measured if sequence.purpose.role in ("auto", "axes")]
    budget, rows = Budget.after(sequences, options), measurements.select(sequence.name for sequence in asked)
    recorded = sum(len(record) for record in records if options.record and isinstance(record, ShotRecord))
    policy = AutoPolicy(asked, rows, options, budget.limits, recorded)
    drift, iterations = drift_check(measurements, is_fitted=True), (Iteration(None, None, ""),)
    if not policy.is_surveyed:
        estimates = dict(policy.look.estimates())
        result = Result(
            target="psd",
            status="needs_more",
            checks=(drift,),
            iterations=iterations,
            warnings=left_out,
            estimates=estimates,
        )
        return conclude(result, policy.opening(), {})
    plan = policy.plan(found := findings(sequences, measurements, options, decays, records), budget)
    result = psd_result(found, brief=bool(plan.requests))
    result = with_channels(result, found) if found.term_support else result
    result = replace(result, checks=(*result.checks, drift), iterations=iterations)
    return concluded(result, found, budget, options, [plan])


def _with_comb(
    found: Findings, measurements: Measurements, options: AnalysisOptions
) -> tuple[Result, list[Policy], dict[str, str]]:
    """The continuous result with the comb's beside it, the loop's policies, and causes for the verdict."""
    try:
        if options.method != "comb" and found.fit.effects & {Effect.STRONG_LINES, Effect.QUASI_STATIC}:
            raise NoComb(
                "The comb holds only to second order, and this noise is too slow or strong for that."
            )
        survey = Survey(found.fit, measurements, options.logarithm)
    except NoComb as reason:
        if options.method == "comb":
            raise
        result = psd_result(found)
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
        causes = survey.causes() if any(check.verdict == "fail" for check in comb.checks) else {}
        flagged = None if "kramers_kronig" in causes else comb.iterations[-1].interval
        policies = [LinePolicy(), GapPolicy(flagged)]
        # The comb's remarks on single trains and static terms would only mislead about the continuous fit.
        comb = replace(comb, warnings=())
    result = psd_result(found, np.concatenate([spectrum.omega for spectrum in comb.spectra]))
    result = replace(
        result,
        spectra=result.spectra + comb.spectra,
        checks=result.checks + comb.checks,
        iterations=comb.iterations,
        warnings=result.warnings + comb.warnings,
        estimates={**result.estimates, **(comb.estimates if found.explains else {})},
        matrices=comb.matrices,
    )
    return result, policies, causes
