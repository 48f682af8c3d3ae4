"""The named models of Re S̃⁽⁺⁾. Each is a function of `omega` in rad/s that gives 1/s."""

import operator
from collections import Counter
from functools import reduce

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import require_one_of
from ccqns_lab.spectra.formula import NoiseComponent


def white(omega: Floats, level: float) -> Floats:
    return np.full_like(omega, level)


def lorentzian(omega: Floats, level: float, cutoff: float) -> Floats:
    return level / (1 + (omega / cutoff) ** 2)


def power_law(omega: Floats, level: float, exponent: float, cutoff: float) -> Floats:
    """1/f^exponent, which is `level` at 1 MHz and levels off below `cutoff`."""
    return level * (2e6 * np.pi / np.hypot(omega, cutoff)) ** exponent


def line(omega: Floats, height: float, center: float, fwhm: float) -> Floats:
    return height * (0.5 ** (2 * (omega - center) / fwhm) ** 2 + 0.5 ** (2 * (omega + center) / fwhm) ** 2)


def lorentzian_line(omega: Floats, height: float, center: float, fwhm: float) -> Floats:
    return lorentzian(omega - center, height, fwhm / 2) + lorentzian(omega + center, height, fwhm / 2)


FUNCTIONS = {
    function.__name__: function for function in (white, lorentzian, power_law, line, lorentzian_line)
}
_ALIASES = {"1/f": "power_law", "gaussian_line": "line"}
FREQUENCIES = ("cutoff", "center", "fwhm")
DENSITIES = ("level", "height")


def named_model(description: str) -> lmfit.Model:
    """The lmfit model of Re S̃⁽⁺⁾(ω) for a sum such as `lorentzian + white + line + line`.

    The parts are:

    - `white`: level.
    - `lorentzian`: level/(1 + (ω/cutoff)²).
    - `power_law` or `1/f`: level·(2π·1 MHz/√(ω² + cutoff²))^exponent.
    - `line` or `gaussian_line`: height·Σ_± exp(−4 ln 2·(ω ± center)²/fwhm²).
    - `lorentzian_line`: height·Σ_± 1/(1 + 4(ω ± center)²/fwhm²).

    `level` and `height` are in 1/s, and `cutoff`, `center` and `fwhm` in rad/s.

    Args:
        description: Parts joined by +, in either letter case.

    Returns:
        A model that takes `omega` in rad/s, of any shape, and gives 1/s. Its parameters carry their part's
        name, numbered from the second of a kind: `line_center`, `line2_center`.

    Examples:
        A Lorentzian falls to half its level at the cutoff:

        >>> model = named_model("lorentzian + white")
        >>> parameters = model.make_params(lorentzian_level=1000, lorentzian_cutoff=1e6, white_level=10)
        >>> model.eval(parameters, omega=np.array([0, 1e6])).tolist()
        [1010.0, 510.0]
    """
    seen: Counter[str] = Counter()
    parts = []
    for word in description.lower().split("+"):
        name = _ALIASES.get(word.strip(), word.strip())
        require_one_of("Each part of a model", name, FUNCTIONS)
        seen[name] += 1
        parts.append(lmfit.Model(FUNCTIONS[name], prefix=f"{name}{seen[name] if seen[name] > 1 else ''}_"))
    return reduce(operator.add, parts)


class NamedModel(NoiseComponent):
    """An lmfit model as a component, with the starting values, bounds and constraints of its parameters."""

    name = "model"

    def __init__(self, model: lmfit.Model, params: lmfit.Parameters) -> None:
        self.model, self._params = model, params.copy()
        free = {name: param for name, param in params.items() if param.vary and not param.expr}
        self.guesses = {name: param.value for name, param in free.items()}
        self.bounds = {name: (param.min, param.max) for name, param in free.items()}

    def at_guesses(self, omega: Floats) -> Floats:
        return np.broadcast_to(self.spectrum(omega, **self.guesses), omega.shape)

    def reported(self, values: Floats) -> dict[str, float]:
        return self._with(self.parameters(values)).valuesdict()

    def spectrum(self, omega: Floats, **parameters: float) -> ArrayLike:
        return self.model.eval(self._with(parameters), **dict.fromkeys(self.model.independent_vars, omega))

    def _with(self, parameters: dict[str, float]) -> lmfit.Parameters:
        for name, value in parameters.items():
            self._params[name].value = value
        return self._params
