"""Says what to install when a program that has only graphexp-client asks for more."""

from importlib.util import find_spec


def require_whole_package(what: str) -> None:
    if find_spec("graphexp.engine") is None:
        raise ModuleNotFoundError(
            f"{what} needs graphexp-audit, and only graphexp-client is installed. "
            "Uninstall that, and install graphexp-audit."
        )


def require_polars(what: str) -> None:
    if find_spec("polars") is None:
        raise ModuleNotFoundError(f"{what} needs polars. Install graphexp-client[tables].")
