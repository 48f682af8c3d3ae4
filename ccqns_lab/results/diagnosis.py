"""What a diagnosis returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ccqns_lab.core.records import Estimate


@dataclass(frozen=True)
class NoiseSource:
    """One cause of the echo's decay.

    Attributes:
        kind: `relaxation`, `one_over_f`, `photons`, `fluctuator`, `mains`, `nuclear_spins`, `line`,
            `pulse_error`, `white` or `unexplained`.
        share: Its part of −ln W, for the coherence W that an echo leaves at T2.
        t2_without: The echo's T2 without it, in seconds. None if the data cannot tell how long that is.
        estimates: Keys carry their unit, as in files: `flux_noise_uphi0`.
        alike: The other kinds that would explain the data about as well.
        detail: Such as the nucleus.
    """

    kind: str
    share: Estimate
    t2_without: Estimate | None
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    alike: tuple[str, ...] = ()
    detail: str = ""


@dataclass(frozen=True)
class Diagnosis:
    """The sources of a qubit's noise, the largest first, and the echo's `t2` under all of them.

    Attributes:
        upper_bounds: One-sided at 95%, on sources that the facts allow but the data do not show.
    """

    sources: tuple[NoiseSource, ...]
    t2: Estimate
    warnings: tuple[str, ...] = ()
    upper_bounds: Mapping[str, float] = field(default_factory=dict)
