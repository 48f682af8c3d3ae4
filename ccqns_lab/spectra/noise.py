"""The one noise model: static parameters, and a list of components whose spectra add up on each channel."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.channels import DEPHASING, Channel, CrossChannel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.spectra.background import Background
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.coherency import Coherency
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.lines import PARAMETERS, SpectralLine
from ccqns_lab.spectra.priors import Prior

STATIC_PARAMETERS = ("detuning", "relaxation", "amplitude_error", "static_variance")
"""What acts besides the spectra: 2⟨B⟩ in rad/s, 1/T1 in 1/s, the drive's relative error, and the variance of
the quasi-static part of B, in (rad/s)²."""

Kind = TypeVar("Kind", bound=Component)


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise with definite parameters. Channels are independent, unless a component ties two.

    Attributes:
        values: The `STATIC_PARAMETERS`, then the parameters of each component.
        held: The parameters that no fit may move, such as a known 1/T1. Those of lines go without `line0.`.
    """

    values: Floats
    components: tuple[Component, ...] = ()
    held: frozenset[str] = frozenset()

    @classmethod
    def of(cls, *components: Component, **static_values: float) -> Noise:
        """With all other parameters at 0."""
        ranked = tuple(sorted(components, key=lambda component: component.rank))
        size = len(STATIC_PARAMETERS) + sum(len(component.names) for component in ranked)
        return cls(np.zeros(size), ranked).with_statics(**static_values)

    @cached_property
    def parts(self) -> dict[Component, slice]:
        """Where `values` holds each component's parameters."""
        parts, first = {}, len(STATIC_PARAMETERS)
        for component in self.components:
            parts[component] = slice(first, first := first + len(component.names))
        return parts

    @cached_property
    def names(self) -> tuple[str, ...]:
        names, seen = list(STATIC_PARAMETERS), Counter[str]()
        for component in self.components:
            prefix = f"{component.name}{seen[component.name]}." * component.is_numbered
            names += [prefix + name for name in component.names]
            seen[component.name] += 1
        return tuple(names)

    def priors(self) -> Iterator[tuple[int, Prior]]:
        """Those of the components, each with the index of its first parameter."""
        for component, part in self.parts.items():
            yield from ((part.start + component.names.index(own.names[0]), own) for own in component.priors())

    def all(self, kind: type[Kind]) -> tuple[Kind, ...]:
        return tuple(component for component in self.components if isinstance(component, kind))

    def values_of(self, component: Component) -> Floats:
        return self.values[self.parts[component]]

    @property
    def backgrounds(self) -> tuple[Background, ...]:
        return self.all(Background)

    @cached_property
    def lines(self) -> tuple[SpectralLine, ...]:
        return self.all(SpectralLine)

    @cached_property
    def terms(self) -> tuple[Channel | CrossChannel, ...]:
        """All that has a spectrum."""
        return tuple(dict.fromkeys(component.channel for component in self.components if component.channel))

    @property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(term for term in self.terms if isinstance(term, Channel))

    @property
    def static_values(self) -> Floats:
        return self.values[: len(STATIC_PARAMETERS)]

    def static(self, name: str) -> float:
        return float(self.values[self._index(name)])

    def background_slice(self, index: int = 0) -> slice:
        return self.parts[self.backgrounds[index]]

    def line_slice(self, index: int) -> slice:
        """Where `values` holds a line's `PARAMETERS`."""
        first = self.parts[self.lines[index]].start
        return slice(first, first + len(PARAMETERS))

    def line(self, index: int) -> tuple[float, float, float]:
        """A line's centre, FWHM and weight."""
        center, log_fwhm, log_weight = self.values[self.line_slice(index)]
        return float(center), float(np.exp(log_fwhm)), float(np.exp(log_weight))

    def with_values(self, places: int | slice | list[int], values: ArrayLike) -> Noise:
        changed = self.values.copy()
        changed[places] = values
        return replace(self, values=changed)

    def with_statics(self, **static_values: float) -> Noise:
        return self.with_values(list(map(self._index, static_values)), list(static_values.values()))

    def holding(self, **static_values: float) -> Noise:
        return replace(self.with_statics(**static_values), held=self.held | static_values.keys())

    def with_component(self, new: Component, values: ArrayLike, old: Component | None = None) -> Noise:
        """With one more component, or with this one in place of the `old`."""
        entries = [(new, values) if own is old else (own, self.values_of(own)) for own in self.components]
        return self._made_of(entries if old else [*entries, (new, values)])

    def with_line(self, line: SpectralLine, values: Floats, index: int | None = None) -> Noise:
        """With one more line, or with this one in place of the line at `index`."""
        if index is not None:
            return self.with_component(replace(line, slot=self.lines[index].slot), values, self.lines[index])
        taken = {other.slot for other in self.lines}
        return self.with_component(replace(line, slot=next(k for k in count() if k not in taken)), values)

    def without(self, components: Collection[Component]) -> Noise:
        kept = ((own, self.values_of(own)) for own in self.components if own not in components)
        return self._made_of(kept) if components else self

    def without_lines(self, indices: Iterable[int] | None = None) -> Noise:
        """By default without any."""
        return self.without(self.lines if indices is None else [self.lines[index] for index in indices])

    def on(self, term: Channel | CrossChannel) -> list[Component]:
        """The components on a term, and the coherencies that tie it to another."""
        ties = [tie for tie in self.all(Coherency) if term in (tie.channel.first, tie.channel.second)]
        return [*(component for component in self.components if component.channel == term), *ties]

    def on_bins(
        self, bins: FrequencyBins, channel: Channel | CrossChannel = DEPHASING
    ) -> tuple[Floats, Floats]:
        """The mean of Re S̃ on each bin, and its Jacobian in `values`."""
        if (bins, channel) not in self.cache:
            if isinstance(channel, CrossChannel):
                own = (self.on_bins(bins, axis) for axis in (channel.first, channel.second))
                found = self._crossed(channel, bins.centres, *own)
            else:
                found = self._summed(channel, bins.widths, lambda part, values: part.on_bins(values, bins))
            found[0].flags.writeable = found[1].flags.writeable = False
            self.cache[bins, channel] = found
        return self.cache[bins, channel]

    def causal(self, omega: Floats, channel: Channel = DEPHASING) -> tuple[Complexes, Complexes]:
        """S̃⁽⁺⁾(ω) and its Jacobian in `values`. A static variance σ² adds 2σ²/iω, and nothing at 0."""
        spectrum, jacobian = self._summed(
            channel, omega + 0j, lambda part, values: part.causal(values, omega)
        )
        if channel == DEPHASING:
            static = STATIC_PARAMETERS.index("static_variance")
            jacobian[:, static] = -2j * np.divide(1, omega, out=np.zeros(len(omega)), where=omega != 0)
            spectrum += self.values[static] * jacobian[:, static]
        return spectrum, jacobian

    def cross(self, omega: Floats, channel: CrossChannel) -> tuple[Floats, Floats]:
        """A part of a cross-spectrum, and its Jacobian in `values`."""
        own = (self.causal(omega, axis) for axis in (channel.first, channel.second))
        return self._crossed(channel, omega, *((value.real, jacobian.real) for value, jacobian in own))

    @cached_property
    def cache(self) -> dict[tuple, tuple[Floats, Floats]]:
        """Spectra on bins, which several likelihoods and their Jacobians ask for."""
        return {}

    def _summed(
        self, channel: Channel, like: np.ndarray, density: Callable[[Component, Floats], tuple[Any, Any]]
    ) -> tuple[Any, Any]:
        spectrum, jacobian = np.zeros_like(like), np.zeros((len(like), len(self.values)), like.dtype)
        for component, part in self.parts.items():
            if component.channel == channel:
                added, jacobian[:, part] = density(component, self.values[part])
                spectrum += added
        return spectrum, jacobian

    def _crossed(
        self, channel: CrossChannel, omega: Floats, *own: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        for coherency in self.all(Coherency):
            if coherency.channel == channel:
                return coherency.density(self.values, self.parts[coherency], omega, *own)
        return np.zeros(len(omega)), np.zeros((len(omega), len(self.values)))

    def _made_of(self, entries: Iterable[tuple[Component, ArrayLike]]) -> Noise:
        ranked = sorted(entries, key=lambda entry: entry[0].rank)
        values = np.concatenate([self.static_values, *(np.asarray(own, dtype=float) for _, own in ranked)])
        return Noise(values, tuple(component for component, _ in ranked), self.held)

    def _index(self, name: str) -> int:
        return STATIC_PARAMETERS.index(name) if name in STATIC_PARAMETERS else self.names.index(name)
