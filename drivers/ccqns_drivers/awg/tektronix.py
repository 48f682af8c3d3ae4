"""The Tektronix AWG5014C, through its QCoDeS driver."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ccqns_drivers.awg.controller import AwgController, Element
from ccqns_drivers.controller import find_instrument
from ccqns_lab.core.errors import InputError

_CHANNELS = (1, 2, 3, 4)
_log = logging.getLogger(__name__)


class Tektronix5014Controller(AwgController):
    """I and Q on two channels. Marker 1 of the I channel gates the readout and triggers the digitiser.

    Its marker 2 is the initialisation pulse.

    Args:
        awg: The name of the station's `TektronixAWG5014`.
        channels: The channels of I and of Q.
    """

    steps = 2**13 - 1
    min_samples = 250
    max_samples = 16_000_000
    max_elements = 8000
    max_repeats = 65_536
    can_initialise = True

    def __init__(self, name: str, *, awg: str, channels: Sequence[int] = (1, 2), **kwargs: Any) -> None:
        if len(channels) != 2 or len(set(channels) & set(_CHANNELS)) != 2:
            raise InputError(f"channels must be two different numbers from 1 to 4, but is {channels}.")
        super().__init__(name, **kwargs)
        self._awg = find_instrument(awg)
        self._channels = [int(channel) for channel in channels]
        self._skews_to_restore: dict[int, float] | None = None
        self._outputs = [self._awg.submodules[f"ch{channel}"].state for channel in channels]

    @property
    def sample_rate(self) -> float:
        return float(self._awg.clock_freq.cache.get())

    def upload(self, elements: Sequence[Element]) -> None:
        low = [np.zeros(row.samples.size, dtype=int) for row in elements]
        never = [0] * len(elements)
        skews = self._skews()
        self._awg.make_send_and_load_awg_file(
            waveforms=[[row.samples.real for row in elements], [row.samples.imag for row in elements]],
            m1s=[[row.marker.astype(int) for row in elements], low],
            m2s=[[np.full(row.samples.size, int(row.initialises)) for row in elements], low],
            nreps=[row.repeats for row in elements],
            trig_waits=never,
            goto_states=[*never[1:], 1],
            jump_tos=never,
            channels=self._channels,
            filename="ccqns.awg",
        )
        # QCoDeS leaves the skew out of the file, and loading it resets what is left out.
        for channel, skew in skews.items():
            if skew:
                self._awg.write(f"SOURce{channel}:SKEW {skew!r}")
        self._skews_to_restore = None

    def recover(self) -> None:
        self._awg.device_clear()

    def _skews(self) -> dict[int, float]:
        """Each channel's, in seconds. They are kept until restored, as a failed upload may reset them."""
        if self._skews_to_restore is None:
            skews = {}
            for channel in _CHANNELS:
                reply = self._awg.ask(f"SOURce{channel}:SKEW?")
                try:
                    skews[channel] = float(reply)
                except ValueError:
                    _log.warning("The skew of channel %d reads %r, so the upload resets it.", channel, reply)
            self._skews_to_restore = skews
        return self._skews_to_restore

    def start(self) -> None:
        for output in self._outputs:
            output.set(1)
        self._awg.run()

    def stop(self) -> None:
        with ExitStack() as stack:
            for output in self._outputs:
                stack.callback(output.set, 0)
            self._awg.stop()
