"""The numbers that steer model selection. Evidence is counted in natural logarithms.

The thresholds on evidence decide what is reported. All others only choose what is tried, and in which order.
They were sized on the simulated qubits of `benchmarks/`, and the scorecard judges them on fresh seeds.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    suspected: float = 1.5
    """The gain from which a line is worth measuring."""
    established: float = 4.0
    """The gain from which a line, a channel or an effect is reported: odds of 55 to 1."""
    clear: float = 8.0
    """The gain that is asked while the background is strongly smooth, and so may leave a misfit itself."""
    shape_shows: float = 20.0
    """The gain from which a line's profile can be told."""
    jumps_show: float = 12.0
    """What a fluctuator must gain over Gaussian noise: `established`, and the 8 that a line at 0 Hz costs."""
    beyond_doubt: float = 100.0
    """A narrow line that a linear model gives this much is not fitted away to see."""
    handicap: float = 3.0
    """A line is Gaussian dephasing of a Gaussian profile, unless another kind gains this much."""
    least_occam_cost: float = 0.5
    """What each parameter of a line costs, at the least."""
    alias_evidence: float = 5.0
    """An alias is listed unless it falls this far short: odds of 150 to 1."""
    dip_distortion: float = 0.15
    """Pulse errors may distort this share of a dip, whose shape is all that tells its harmonic."""
    promising_loss: tuple[float, float] = (0.2, 15.0)
    """An alias is fitted if its start loses less than this share of the line's gain, or less than this."""

    most_lines: int = 12
    most_clear_lines: int = 4
    box_bins: tuple[int, ...] = (4, 12, 36, 108)
    """The widths at which new lines are looked for."""
    places_tried: int = 3
    alternatives_tried: int = 4
    most_misses: int = 5
    """The list of a line's aliases ends after so many in a row have fallen far short."""
    starts_grown: int = 2
    """Of each group of initial guesses for tomography, lines are sought from so many."""
    most_disagreements: int = 8
    most_reweightings: int = 5

    scatter_sigmas: tuple[float, float] = (3.0, 2.0)
    """A χ² within so many standard deviations ends the multistart: for trains, and for sweeps."""
    far_off: float = 3.0
    """A fit with this χ² a row may have settled on weak noise where it is strong."""
    hopeless: float = 50.0
    """From this χ² a row, other lines will not mend a fit."""
    large_truncation: float = 0.06
    """From this truncation error, as a share of the contrast, the series in the noise is worth replacing."""
    non_perturbative: float = 0.2
    """From this one, a fit is no longer a place to start from."""
    slow_phase: float = 1.5
    """Noise below the resolution that turns the qubit by this angle may be quasi-static."""
    decayed: float = 2.0
    """At this exponent little signal is left to show a line by."""
    large_miss: float = 0.3
    """What a strong line leaves of a signal is faint.

    Misses of this share of the contrast have another cause.
    """
    left_by_variation: float = 0.1
    """A line also makes trains decay, so amplitude variation would leave over this share of its misfit."""
    left_by_slow_noise: float = 1 / 3
    """Where quasi-static noise decides a fit, it leaves under a quarter of the rotations' mismatch."""
    many_detunings: int = 25
    """Noise realisations on a larger grid take minutes. Shorter trains then mend a fit sooner."""


SEARCH = SearchSettings()
