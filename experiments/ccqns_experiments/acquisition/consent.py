"""The question before a long run on a backend that may charge for it."""

import sys
from contextlib import suppress

from ccqns_experiments.acquisition.cost import in_seconds
from ccqns_lab.core.errors import InputError


def ask_to_spend(seconds: float, *, backend: str, remedy: str) -> None:
    """Raises InputError unless somebody is there, and says yes. `remedy` names the ways to agree ahead."""
    cost = f"about {in_seconds(seconds)} of qubit time on {backend}, which may charge for it"
    # A notebook has no terminal, but answers `input`.
    if (sys.stdin and sys.stdin.isatty()) or "ipykernel" in sys.modules:
        with suppress(EOFError, NotImplementedError):
            if input(f"The run takes {cost}. Go on? [y/N] ").strip().casefold() in ("y", "yes"):
                return
    raise InputError(f"A run that takes {cost}, must be agreed to, but was not. {remedy}")
