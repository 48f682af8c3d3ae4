"""Relaxation and an error in the drive's amplitude, which the comb would take for part of the spectrum."""

from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate
from ccqns_lab.inference.comb_inversion import Table

_SIGNIFICANT = 4.0
# An effect on the coefficients below this is within what higher orders can feign.
_SLIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Static:
    """A fitted number, and the table's rows for one unit of it."""

    estimate: Estimate
    rows: Floats

    @property
    def matters(self) -> bool:
        size = abs(self.estimate.value)
        return bool(size > _SIGNIFICANT * self.estimate.stderr and size * np.abs(self.rows).max() > _SLIGHT)

    def removed_from(self, table: Table) -> Table:
        covariance = table.covariance + np.outer(self.rows, self.rows) * self.estimate.stderr**2
        return replace(table.minus(self.estimate.value * self.rows), covariance=covariance)


def describe(relaxation: Static, amplitude: Static, *, calibrated: bool) -> tuple[str, ...]:
    """What was taken out, and what else could look the same."""
    told = []
    if relaxation.matters:
        mimic = "Noise on another axis" if calibrated else "Readout errors without reference rows"
        told.append(
            f"Part of the decay looks like a T1 of {1e6 / relaxation.estimate.value:.3g} µs, and the comb's "
            f"Re S⁺ is corrected for it. {mimic} would look the same."
        )
    if amplitude.matters:
        told.append(
            f"The drive seems {amplitude.estimate.value:+.2%} off, and the comb's Im S⁺ is corrected for it. "
            "Strong noise above the band would look the same."
        )
    return tuple(told)
