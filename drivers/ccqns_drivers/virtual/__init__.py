"""An instrument with a simulated qubit behind it, to rehearse the hardware path."""

from pathlib import Path


def virtual_station_file() -> Path:
    """The bundled station file of the virtual instrument.

    Returns:
        The path of a QCoDeS station file, for `StationBackend.from_file`, or to copy and adapt.

    Examples:
        >>> path = virtual_station_file()
        >>> path.name, "ccqns_drivers.VirtualInstrument" in path.read_text(encoding="utf-8")
        ('station.yaml', True)
    """
    return Path(__file__).with_name("station.yaml")
