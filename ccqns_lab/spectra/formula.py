"""Components that are given by a formula or a table: a user's own, a named model, and a fixed spectrum."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.component import Component, dispersive_part, with_slopes
from ccqns_lab.spectra.priors import LOG_STEP, Prior

_WITHIN_BIN = np.array([1 / 6, 1 / 2, 5 / 6])
# In the logarithm. A guess that is off by a factor of 1000 costs a quarter of a unit of log evidence.
_PRIOR_STD = 10.0
# Kramers–Kronig takes the spectrum on so many points, up to this factor beyond the frequencies asked for.
_HILBERT_POINTS, _HILBERT_REACH = 4000, 1e3
_BUILT_IN = (
    "component",
    "model",
    "background",
    "line",
    "fluctuator",
    "t1",
    "slow",
    "detuning",
    "drive",
    "pulses",
)


class NoiseComponent(Component):
    """A source of dephasing of your own, which is fitted beside the background and the lines.

    Subclass it, give `name`, `guesses` and `spectrum`, and pass an instance as one of the `components` of
    `AnalysisOptions` or `analyze_decay`. It adds its spectrum to Re S̃⁽⁺⁾(ω), and each parameter comes back
    in `Result.estimates` as `<name>_<parameter>`. `bounds` and `coherence` are optional. Its other members
    are not part of the API.

    Attributes:
        guesses: Each parameter's starting value. The prior around it spans many decades.
        bounds: The least and the largest value of any parameter. By default a parameter keeps its guess's
            sign if that is positive, and is free otherwise.

    Examples:
        A Lorentzian, level/(1 + (ω/cutoff)²) in 1/s, falls to half its level at the cutoff:

        >>> class Photons(NoiseComponent):
        ...     name, guesses = "photons", {"level": 1e3, "cutoff": 1e6}
        ...
        ...     def spectrum(self, omega, level, cutoff):
        ...         return level / (1 + (omega / cutoff) ** 2)
        >>> Photons().spectrum(1e6, **Photons.guesses)
        500.0
    """

    channel: Channel = DEPHASING
    guesses: Mapping[str, float] = MappingProxyType({})
    bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})

    def spectrum(self, omega: Floats, **parameters: float) -> ArrayLike:
        """Re S̃⁽⁺⁾ in 1/s, at frequencies from 0 up in rad/s."""
        raise InputError(f"The component {self.name!r} must define `spectrum`, but does not.")

    def coherence(self, pulses: np.ndarray, total: Floats, **parameters: float) -> ArrayLike:
        """Define this if the noise is not Gaussian: the coherence that it leaves after each CPMG train.

        A train has so many ideal π pulses, 0 for Ramsey, in a total time in seconds. Spin locks, Uhrig's
        trains and tomography take the `spectrum` as Gaussian noise.
        """
        raise NotImplementedError

    @property
    def is_gaussian(self) -> bool:
        return type(self).coherence is NoiseComponent.coherence

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.name}_{key}" for key in self.guesses)

    def initial_values(self) -> Floats:
        """Raises InputError unless the guesses lie within their bounds, and give a finite spectrum."""
        values, lower, upper = self._fitted_form
        if unknown := self.bounds.keys() - self.guesses.keys():
            raise InputError(f"Each bound of {self.name!r} needs a guess, but {min(unknown)!r} has none.")
        for key, is_inside in zip(self.guesses, (lower <= values) & (values <= upper), strict=True):
            if not (is_inside and np.isfinite(self.guesses[key])):
                raise InputError(
                    f"Each guess of {self.name!r} must be finite and within its bounds, but {key} is "
                    f"{self.guesses[key]}."
                )
        if not np.isfinite(self.density(values, np.geomspace(1e-3, 1e10, 40))).all():
            raise InputError(f"The spectrum of {self.name!r} must be finite at its guesses, but is not.")
        return values

    def parameters(self, values: Floats) -> dict[str, float]:
        """In their own units. The fit varies the logarithm of a positive one, and the asinh of any other."""
        scales, is_positive = self._scales
        natural = scales * np.where(is_positive, np.exp(values), np.sinh(values))
        return dict(zip(self.guesses, natural.tolist(), strict=True))

    def reported(self, values: Floats) -> dict[str, float]:
        """The `parameters`, and any that are fixed or follow from them."""
        return self.parameters(values)

    def priors(self) -> Iterator[Prior]:
        values, lower, upper = self._fitted_form
        if self.names:
            covariance = _PRIOR_STD**2 * np.eye(len(values))
            yield Prior.mixture(self.names, values, covariance, [1], step=LOG_STEP, lower=lower, upper=upper)

    def density(self, values: Floats, omega: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.spectrum(omega, **self.parameters(values)), omega.shape).astype(float)

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        omega = (bins.edges[:-1, None] + bins.widths[:, None] * _WITHIN_BIN).ravel()
        return with_slopes(lambda at: self.density(at, omega).reshape(len(bins.widths), -1).mean(1), values)

    def causal(self, values: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        sizes = np.abs(omega[omega != 0]) if omega.any() else np.ones(1)
        grid = np.geomspace(sizes.min() / _HILBERT_REACH, sizes.max() * _HILBERT_REACH, _HILBERT_POINTS)
        # A formula such as 1/ω has no value at 0, so the grid's first frequency stands in for it.
        here, sampled = (
            np.column_stack(with_slopes(lambda at, where=where: self.density(at, where), values))  # type: ignore[misc]
            for where in (np.maximum(np.abs(omega), grid[0]), np.append(grid[0], grid))
        )
        both = here + 1j * dispersive_part(np.append(0, grid), sampled, omega)
        return both[:, 0], both[:, 1:]

    def exact_coherence(self, values: Floats, pulses: np.ndarray, total: Floats) -> Floats:
        return np.asarray(self.coherence(pulses, total, **self.parameters(values)), dtype=float)

    @cached_property
    def _limits(self) -> Floats:
        """Each parameter's guess, least and largest value, shape (3, parameters)."""
        rows = [
            (guess, *self.bounds.get(key, (0 if guess > 0 else -np.inf, np.inf)))
            for key, guess in self.guesses.items()
        ]
        return np.reshape(np.array(rows, dtype=float), (-1, 3)).T

    @cached_property
    def _scales(self) -> tuple[Floats, np.ndarray]:
        guesses, lower, _ = self._limits
        return np.where(guesses == 0, 1, np.abs(guesses)), (guesses > 0) & (lower >= 0)

    @cached_property
    def _fitted_form(self) -> Floats:
        scales, is_positive = self._scales
        with np.errstate(all="ignore"):
            return np.where(is_positive, np.log(self._limits / scales), np.arcsinh(self._limits / scales))


def checked_components(components: Sequence[object]) -> list[NoiseComponent]:
    """Raises InputError unless each is a `NoiseComponent` that can be fitted, under a name of its own."""
    checked: list[NoiseComponent] = []
    for component in components:
        if not isinstance(component, NoiseComponent):
            raise InputError(
                f"Each component must be an instance of a NoiseComponent, but one is {component!r}."
            )
        if component.name in (*_BUILT_IN, *(other.name for other in checked)):
            raise InputError(f"Each component needs a `name` of its own, but one has {component.name!r}.")
        component.initial_values()
        checked.append(component)
    return checked


class Given(NoiseComponent):
    """A component without parameters: Re S̃ in 1/s as a function of ω in rad/s."""

    def __init__(self, function: Callable[[Floats], ArrayLike], channel: Channel = DEPHASING) -> None:
        self.function, self.channel = function, channel

    def spectrum(self, omega: Floats, **parameters: float) -> ArrayLike:
        return self.function(omega)


@dataclass(frozen=True, eq=False)
class Tabulated(NoiseComponent):
    """A stored component, whose code is not at hand. It is Gaussian, and linear about its fitted values.

    Attributes:
        table: Re S̃⁽⁺⁾ at each `omega`, and then its derivative by each parameter.
    """

    name: str = field()
    labels: tuple[str, ...]
    fitted: Floats
    omega: Floats
    table: Floats

    @classmethod
    def of(cls, component: NoiseComponent, values: Floats, omega: Floats) -> Tabulated:
        table = np.column_stack(with_slopes(lambda at: component.density(at, omega), values))
        return cls(component.name, component.names, values, omega, table.T)

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    def density(self, values: Floats, omega: Floats) -> Floats:
        return np.interp(omega, self.omega, np.append(1, values - self.fitted) @ self.table)
