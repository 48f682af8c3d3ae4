"""The function that `--function` names, and `ccqns self-test`."""

import importlib
import sys
import traceback
from pathlib import Path
from typing import Any

from ccqns_drivers import FunctionBackend, FunctionError
from ccqns_experiments.acquisition.capabilities import within
from ccqns_experiments.acquisition.cost import in_seconds
from ccqns_experiments.cli.display import progress, say, show_table
from ccqns_lab.core.errors import InputError, suggest
from ccqns_lab.io.limits import LimitsTable


def function_backend(given: str, qubits: int, options: dict[str, Any]) -> FunctionBackend:
    """Of a function, which then plays so many qubits, or the `FunctionBackend` that the name is."""
    source, _, name = given.rpartition(":")
    if not (source and name.isidentifier()):
        raise InputError(f"--function must be MODULE:NAME, such as mylab:play, but is {given!r}.")
    module = _imported(source)
    if not hasattr(module, name):
        raise InputError(
            f"--function must name something in {getattr(module, '__file__', source)}, but {name!r} is not "
            f"there.{suggest(name, vars(module))}"
        )
    found = getattr(module, name)
    backend = found if isinstance(found, FunctionBackend) else FunctionBackend(found, qubits=qubits)
    backend.configure(**options)
    return backend


def self_test_function(
    given: str, qubits: list[int], limits: dict[str, Any], options: dict[str, Any]
) -> None:
    with function_backend(given, max(qubits) + 1, options) as opened, progress("Testing"):
        backend = within(opened, LimitsTable(**limits).limits() if limits else None)
        if max(qubits) >= backend.num_qubits:
            raise InputError(f"The qubit must be from 0 to {backend.num_qubits - 1}, but is {max(qubits)}.")
        say(f"Qubit time: at most {in_seconds(backend.snapshot()['self_test_seconds'])}.")
        findings = backend.self_test(qubits)
    show_table((finding.name.capitalize(), f"{finding.verdict}. {finding.message}") for finding in findings)
    if faults := [finding.message for finding in findings if finding.verdict == "fail"]:
        raise FunctionError(f"The self-test failed. {' '.join(faults)}")


def _imported(source: str) -> Any:
    """A module of the working folder, an installed one, or a file."""
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise InputError(f"--function must name a file that exists, but {source} does not.")
    folder, name = (Path(source).resolve().parent, Path(source).stem) if is_file else (Path.cwd(), source)
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        frames = [
            frame for frame in traceback.extract_tb(error.__traceback__)[1:] if frame.name == "<module>"
        ]
        place = "".join(f" in line {frame.lineno} of {frame.filename}" for frame in frames[:1])
        cause = f"{type(error).__name__}{place}: {error}".rstrip(": .")
        raise InputError(f"--function must name a module that imports, but {source} gave {cause}.") from error
    finally:
        # The module may import its neighbours later, but they must not hide the packages that we import.
        sys.path.remove(str(folder))
        sys.path.append(str(folder))
