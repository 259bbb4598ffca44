"""Names the extra to install when an optional library is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """Wraps the imports of the libraries that `extra` installs."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this part of Keyfold needs {error.name}: run `pip install 'keyfold[{extra}]'`",
            name=error.name,
        ) from error
