"""The move that keeps a fluctuator only where the data favour its jumps over Gaussian noise."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import expit

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.moves.alternatives import with_line
from ccqns_lab.fitting.moves.lines import FAINT_LINES
from ccqns_lab.fitting.selection import Move, Proposal, improved
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.spectra.fluctuator import Fluctuator


def _without_jumps(fit: Fit) -> Iterator[Proposal]:
    """The fluctuator may have won only because a Lorentzian is simpler than a free spectrum."""

    def solved(start: Hypothesis) -> Fit:
        return start.solve().reweighted()

    for fluctuator in fit.noise.all(Fluctuator) if fit.likelihood.spans_decades else ():
        (log_amplitude, log_rate, logit), rest = (
            fit.noise.values_of(fluctuator),
            fit.noise.without([fluctuator]),
        )
        variance = 4 * expit(logit) * expit(-logit) * np.exp(2 * log_amplitude)
        # A Lorentzian line at 0 Hz has the fluctuator's own spectrum.
        bins = fit.likelihood.at(np.inf).bins
        values = np.array(
            [bins.widths[0], np.log(max(2 * np.exp(log_rate), bins.widths[0])), np.log(np.pi * variance)]
        )
        twin = with_line(fit.with_noise(rest), "lorentzian", values, DEPHASING)
        for name, start in (
            ("Gaussian noise of its spectrum", twin),
            ("the background", fit.with_noise(rest)),
        ):
            trial = partial(solved, start)
            yield Proposal(f"take the fluctuator for {name}", trial, least_gain=-SEARCH.jumps_show)


WITHOUT_JUMPS = Move(_without_jumps, then=lambda before, after: improved(after, FAINT_LINES))
