"""The comb's spectra, checks and scores, round by round, when the continuous rule leads the loop."""

from dataclasses import replace

from ccqns_lab.analysis.naming import round_of
from ccqns_lab.analysis.options import AnalysisOptions
from ccqns_lab.analysis.result import Check, Iteration, Line, Result
from ccqns_lab.comb import NoComb
from ccqns_lab.comb.survey import survey
from ccqns_lab.continuous.estimate import ContinuousFit
from ccqns_lab.measurements import Measurements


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
