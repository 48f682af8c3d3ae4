"""The named models of Re S̃⁽⁺⁾. Each is a function of `omega` in rad/s that gives 1/s."""

import operator
from collections import Counter
from functools import reduce

import lmfit
import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import require_one_of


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
