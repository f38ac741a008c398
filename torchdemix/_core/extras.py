"""Optional dependencies, and what to say when one is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports that `extra` provides."""
    try:
        yield
    except ModuleNotFoundError as error:
        if "pip install" in str(error):
            raise
        raise ModuleNotFoundError(
            f"{error.name} is not installed. It comes with the '{extra}' extra, "
            f'torchdemix[{extra}]: in the torchdemix checkout, run pip install ".[{extra}]"',
            name=error.name,
        ) from error
