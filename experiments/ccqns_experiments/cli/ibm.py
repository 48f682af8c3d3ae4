"""The backend that `--backend` names."""

from typing import Any

from ccqns_lab.core.errors import InputError, suggest


def ibm_backend(name: str) -> Any:
    """A fake backend, or one of the user's saved account. Its credentials stay in IBM's library."""
    try:
        import qiskit_ibm_runtime as runtime
        from qiskit_ibm_runtime import fake_provider
    except ImportError as error:
        raise InputError(
            "--backend must have qiskit-ibm-runtime, but it is missing. Install ccqns-lab[ibm]."
        ) from error
    if name.startswith("fake_"):
        fakes = {getattr(value, "backend_name", None) or "": value for value in vars(fake_provider).values()}
        if name not in fakes:
            raise InputError(
                f"--backend must name a fake backend, but is {name!r}.{suggest(name, sorted(fakes))}"
            )
        return fakes[name]()
    try:
        return runtime.QiskitRuntimeService().backend(name)
    except Exception as error:
        # IBM's messages can quote a token, or a proxy's password.
        cause = type(error).__name__
    raise InputError(
        f"--backend must name a backend of your saved IBM account, but opening {name!r} gave {cause}. "
        "Check the name, and the account that QiskitRuntimeService.save_account stored."
    )
