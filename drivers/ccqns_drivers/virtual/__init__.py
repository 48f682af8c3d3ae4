"""An instrument with a simulated qubit behind it, to rehearse the hardware path."""

from pathlib import Path


def virtual_station_file() -> Path:
    """The bundled station file of the virtual instrument."""
    return Path(__file__).with_name("station.yaml")
