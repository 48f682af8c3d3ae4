"""Starting values for a named model, read off the model-free fit of the same data."""

from collections.abc import Iterator

import lmfit
import numpy as np

from ccqns_lab.analysis.result import Line
from ccqns_lab.errors import InputError
from ccqns_lab.fitting.solver import Fit, Solver
from ccqns_lab.named.models import FUNCTIONS

_CUTOFF_SHARES = (0.03, 0.2)


def starting_values(model: lmfit.Model, solver: Solver, fit: Fit) -> Iterator[lmfit.Parameters]:
    """A few starts, as a sum of smooth parts has several minima."""
    for share in _CUTOFF_SHARES:
        params = model.make_params()
        lines = list(fit.form.lines(*solver.posterior(fit)))
        cutoff = share * solver.data.cells.top
        for part in model.components:
            if part.func in FUNCTIONS.values():
                for name, value in _guess(part.func.__name__, cutoff, lines, solver, fit).items():
                    params[part.prefix + name].set(value=value, min=0)
                cutoff *= 3 if part.func.__name__ == "lorentzian" else 1
        if unset := [name for name, param in params.items() if not np.isfinite(param.value)]:
            raise InputError(
                f"Each parameter of your own model needs a starting value, but {unset[0]} has none."
            )
        yield params


def _guess(kind: str, cutoff: float, lines: list[Line], solver: Solver, fit: Fit) -> dict[str, float]:
    """Values for one part. A line takes the largest of `lines` that is left."""
    cells = solver.data.cells
    smooth = np.exp(solver.basis @ fit.values[fit.form.node_slice])
    level = float(np.interp(cutoff, cells.centres, smooth))
    if kind == "white":
        return {"level": float(smooth[cells.centres < cells.top].min()) / 2}
    if kind == "lorentzian":
        return {"level": level, "cutoff": cutoff}
    if kind == "power_law":
        return {"level": level * cutoff / (4e6 * np.pi), "exponent": 1.0, "cutoff": cells.resolution}
    if not lines:
        return {"height": level / 2, "center": 2 * cutoff, "fwhm": cutoff}
    found = lines.pop(0)
    return {"height": found.height.value, "center": found.center.value, "fwhm": found.fwhm.value}
