"""The one analysis behind live runs and files. It keeps no state: rounds are read from sequence names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccqns_lab.control.requests import round_of
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Check, Iteration, Line
from ccqns_lab.design.line_policy import Plan, plan
from ccqns_lab.inference.checks import drift_check
from ccqns_lab.inference.comb import NoComb
from ccqns_lab.inference.result import Result
from ccqns_lab.inference.tomography import usable_sequences
from ccqns_lab.targets.oldcomb.survey import survey
from ccqns_lab.targets.psd import ContinuousFit, fit_continuous


@serial_algebra
def analyze(
    sequences: Sequence[PulseSequence], measurements: Measurements, options: AnalysisOptions | None = None
) -> Result:
    """Estimate the noise by every estimator that the data allow, check it, and say what to measure next.

    While the result's status is `needs_more`, measure its `requests`, add them to both arguments and
    call this again.
    """
    options = options or AnalysisOptions()
    measured, left_out = usable_sequences(sequences, measurements)
    found = fit_continuous(measured, measurements, classical=options.target == "psd")
    if options.method == "comb":
        from ccqns_lab.targets.oldcomb.loop import analyze_comb

        result = _joined(found, analyze_comb(measured, measurements, options))
    else:
        result = _joined(found, comb_beside(found, measurements, options))
        if result.status != "inconsistent":
            result = _planned(
                result, plan(found.search, found.data, options, [each.name for each in sequences])
            )
        result = _with_last_action(result)
    result = replace(
        result, checks=(*result.checks, drift_check(measurements)), warnings=(*left_out, *result.warnings)
    )
    result = _for_target(result, measured, measurements, options).with_failures_warned()
    if options.model is None:
        return result
    from ccqns_lab.inference.named import with_named_model

    return with_named_model(result, options.model, found.search.solver, found.fit)


def _joined(found: ContinuousFit, comb: Result) -> Result:
    """The continuous result, which has the better lines and statics, with the comb's beside it."""
    result = found.result(np.concatenate([[0.0], *(spectrum.omega for spectrum in comb.spectra)]))
    consistent = result.status != "inconsistent"
    return replace(
        result,
        status=comb.status if consistent else result.status,
        requests=comb.requests if consistent else (),
        spectra=result.spectra + comb.spectra,
        checks=result.checks + comb.checks,
        iterations=comb.iterations,
        warnings=result.warnings + comb.warnings,
        estimates={
            **result.estimates,
            **{f"comb_{name.removeprefix('comb_')}": value for name, value in comb.estimates.items()},
        },
        matrices=comb.matrices,
        diagnostics=result.diagnostics + comb.diagnostics,
    )


def _planned(result: Result, next_step: Plan) -> Result:
    result = replace(result, requests=next_step.requests, warnings=result.warnings + next_step.warnings)
    if next_step.unfinished:
        return replace(result, status="needs_more" if next_step.requests else "budget_spent")
    return replace(result, status="converged", checks=tuple(map(_outvoted, result.checks)))


def _outvoted(check: Check) -> Check:
    """A comb check that fails although the continuous fit, which is exact, has nothing left to explain."""
    if check.verdict != "fail":
        return check
    reason = "The continuous fit explains the same data, so the comb's approximations are the likely cause."
    return replace(check, verdict="warn", message=f"{check.message} {reason}")


def _with_last_action(result: Result) -> Result:
    action = {
        "needs_more": f"measure {', '.join(request.sequence.name for request in result.requests)}",
        "converged": "stop: nothing is left to resolve",
        "budget_spent": "stop: the budget is spent",
        "inconsistent": "stop: no spectrum explains the data",
    }[result.status]
    return replace(
        result, iterations=(*result.iterations[:-1], replace(result.iterations[-1], action=action))
    )


def _for_target(
    second_order: Result, sequences: list[PulseSequence], measurements: Measurements, options: AnalysisOptions
) -> Result:
    if options.target == "quantum":
        from ccqns_lab.targets.commutator import analyze_quantum

        return analyze_quantum(sequences, measurements, options, second_order=second_order)
    if options.target == "bispectrum":
        from ccqns_lab.targets.bispectrum import analyze_bispectrum

        return analyze_bispectrum(sequences, measurements, options, second_order=second_order)
    return second_order


def comb_beside(found: ContinuousFit, measurements: Measurements, options: AnalysisOptions) -> Result:
    """The first round's score is the paper's. Later ones allow for the lines as they were then known."""
    sequences = found.data.sequences

    def seen(last_round: int, lines: tuple[Line, ...]) -> Result:
        so_far = [each for each in sequences if round_of(each.name) <= last_round]
        try:
            return survey(so_far, measurements.select(each.name for each in so_far), options, lines=lines)
        except NoComb as reason:
            skipped = tuple(
                Check(name, "skipped", str(reason)) for name in ("kramers_kronig", "cross_channel")
            )
            return Result(
                target="psd", status="converged", checks=skipped, iterations=(Iteration(None, None, ""),)
            )

    rounds = sorted({round_of(each.name) for each in sequences})
    surveys = [seen(rounds[0], ())] + [seen(later, found.lines_after(later)) for later in rounds[1:]]
    added = [[each.name for each in sequences if round_of(each.name) == later] for later in rounds[1:]]
    iterations = tuple(
        replace(each.iterations[0], action=f"measure {', '.join(names)}")
        for each, names in zip(surveys, [*added, []], strict=True)
    )
    return replace(surveys[-1], status="converged", iterations=iterations)
