"""QCoDeS station files, loaded with more care than QCoDeS takes.

Its loader calls whatever `type` names, and only warns of a misspelt key. Here the file is checked
first, and `type` must be an instrument class.
"""

import io
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field
from qcodes.instrument import Instrument
from qcodes.station import Station
from ruamel.yaml import YAML

from ccqns_drivers.calibration import Calibration, SoftwareInstrument
from ccqns_drivers.controller import Controller, InstrumentError, find_parameter
from ccqns_drivers.waveforms.drive import Drive
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.settings import StrictModel, place_of, read_yaml, validate
from ccqns_lab.io.text import decode, read_bytes
from ccqns_lab.io.writing import write_atomically

Kind = TypeVar("Kind", bound=Instrument)


def _not_empty(value: Any) -> Any:
    if value is None:
        raise ValueError("initial_value must have a value, but is empty.")
    return value


class _ParameterEntry(StrictModel):
    initial_value: Annotated[Any, AfterValidator(_not_empty)] = None
    source: str | None = None
    alias: str | None = None
    label: str | None = None
    unit: str | None = None
    scale: float | None = None
    offset: float | None = None
    step: float | None = None
    post_delay: float | None = None
    inter_delay: float | None = None
    limits: tuple[float, float] | None = None
    monitor: bool | None = None


class _InstrumentEntry(StrictModel):
    type: str
    address: str | None = None
    port: int | None = None
    enable_forced_reconnect: bool | None = None
    init: dict[str, Any] | None = None
    parameters: dict[str, _ParameterEntry] | None = None
    add_parameters: dict[str, _ParameterEntry] | None = None


class _StationFile(StrictModel):
    instruments: Annotated[dict[str, _InstrumentEntry], Field(min_length=1)]


class _CheckedStation(Station):
    def load_config_files(self, *filenames: str) -> None:
        """QCoDeS calls this before each instrument, and would put the user's default file in our place."""


def load_station(path: str | Path, *, only: type[Instrument] = Instrument) -> Station:
    """Open the file's instruments, or those of one class. If one fails, the others are closed again."""
    entries = validate(_StationFile, read_yaml(path), source=path).instruments
    classes = {}
    for name, entry in entries.items():
        with _blamed_on(path, name, "type"):
            classes[name] = _instrument_class(entry.type)
        if issubclass(classes[name], SoftwareInstrument):
            entries[name] = _InstrumentEntry(**_with_numbers(entry.model_dump(exclude_unset=True)))
    station = _CheckedStation(default=False, use_monitor=False)
    station.load_config(_as_yaml(entries))
    with ExitStack() as on_failure:
        on_failure.callback(station.close_all_registered_instruments)
        # A controller finds the instruments that it commands by name, so they come first.
        for name in sorted(classes, key=lambda name: issubclass(classes[name], Controller)):
            if issubclass(classes[name], only):
                _open(station, name, entries[name], path)
        on_failure.pop_all()
    return station


def read_calibration(path: str | Path, dt: float) -> tuple[Drive, dict[str, Any]]:
    """The drive that a station file describes, and its calibration's values. Nothing else is opened."""
    station = load_station(path, only=Calibration)
    try:
        calibration = the_one(Calibration, station)
        values = {name: parameter.get() for name, parameter in calibration.parameters.items()}
        return calibration.drive(dt), values
    finally:
        station.close_all_registered_instruments()


def write_calibration(source: str | Path, out: str | Path, values: Mapping[str, float]) -> None:
    """Copy a station file that loads, with these values of its calibration. Comments and order stay."""
    editor, text = YAML(), io.StringIO()
    editor.preserve_quotes, editor.width = True, 4096
    content = editor.load(decode(read_bytes(source), source).content.replace("\xa0", " "))
    [entry] = (
        each
        for each in content["instruments"].values()
        if issubclass(_instrument_class(each["type"]), Calibration)
    )
    if entry.get("parameters") is None:
        entry["parameters"] = {}
    for name, value in values.items():
        entry["parameters"].setdefault(name, editor.load("{initial_value: 0}"))["initial_value"] = value
    editor.dump(content, text)
    write_atomically(out, text.getvalue())


def the_one(kind: type[Kind], station: Station) -> Kind:
    found = [component for component in station.components.values() if isinstance(component, kind)]
    if len(found) != 1:
        what = "ccqns_drivers.Calibration" if kind is Calibration else "controller, such as a QbloxController"
        raise InputError(f"A station must have exactly one {what}, but has {len(found)}.")
    return found[0]


def import_named(dotted: str) -> Any:
    """The object "package.module.name". Importing runs the module, so private ones are refused."""
    module, _, name = dotted.rpartition(".")
    if not module or not all(part.isidentifier() and part[:2] != "__" for part in dotted.split(".")):
        raise InputError(f"A name must have the form package.Name, but is {dotted!r}.")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        extra = " Install ccqns-lab[qblox]." if "qblox" in module else ""
        raise InputError(f"{dotted} must be installed, but cannot be imported: {error}.{extra}") from error


def _instrument_class(dotted: str) -> type[Instrument]:
    found = import_named(dotted)
    if not (isinstance(found, type) and issubclass(found, Instrument)):
        raise InputError(f"type must be a QCoDeS instrument class, but is {dotted}.")
    return found


def _with_numbers(value: Any, key: str = "") -> Any:
    """Numbers in quotes as numbers. Only for our own instruments: a vendor's may want a serial as text."""
    if isinstance(value, dict):
        return {name: _with_numbers(each, name) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_numbers(each) for each in value]
    if isinstance(value, str) and key not in ("label", "unit"):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    return value


def _as_yaml(entries: dict[str, _InstrumentEntry]) -> str:
    plain = {name: entry.model_dump(exclude_none=True) for name, entry in entries.items()}
    writer, text = YAML(typ="safe", pure=True), io.StringIO()
    writer.representer.sort_base_mapping_type_on_output = False  # Parameters are set in the file's order.
    writer.dump({"instruments": plain}, text)
    return text.getvalue()


def _open(station: Station, name: str, entry: _InstrumentEntry, path: str | Path) -> None:
    own_name = (entry.init or {}).get("name", name)
    with _blamed_on(path, name):
        if Instrument.exist(own_name):
            if not entry.enable_forced_reconnect:
                raise InputError("Another instrument of this name is open. Close it first.")
            Instrument.find_instrument(own_name).close()
    try:
        with _blamed_on(path, name), redirect_stdout(io.StringIO()):
            station.load_instrument(name)
    except BaseException:
        if Instrument.exist(own_name):
            try:
                _find_faulty_parameter(own_name, name, entry, path)
            finally:
                Instrument.find_instrument(own_name).close()
        raise


def _find_faulty_parameter(own_name: str, name: str, entry: _InstrumentEntry, path: str | Path) -> None:
    """QCoDeS does not say which line of the file it stumbled on."""
    for key, options in (entry.parameters or {}).items():
        if "[" not in key:
            with _blamed_on(path, name, "parameters", key):
                parameter = find_parameter(f"{own_name}.{key}")
                if options.initial_value is not None:
                    parameter.validate(options.initial_value)


@contextmanager
def _blamed_on(path: str | Path, name: str, *keys: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = " ".join(map(str, error.args))
        raise place_of(path, ("instruments", name, *keys)).error(f"Instrument {name!r}: {cause}") from error
    except Exception as error:
        raise InstrumentError(f"Instrument {name!r} of {path} could not be opened: {error}") from error
