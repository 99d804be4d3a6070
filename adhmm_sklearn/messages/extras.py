"""The error for a package that only an extra of setup.cfg installs."""

from collections.abc import Iterator
from contextlib import contextmanager

NEEDS = {
    "plot": "Pictures need Matplotlib",
    "dask": "adhmm_sklearn.distributed needs Dask",
    "excel": "Reading xlsx needs openpyxl",
    "parquet": "Reading Parquet needs pyarrow",
}


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """Make an import that fails say which extra to install, and how."""
    try:
        yield
    except ImportError as error:
        # The project is not on PyPI, so the command gives its path and not its name.
        command = f'pip install ".[{extra}]"'
        remedy = f"Install the {extra} extra. In a clone of the project, run: {command}"
        kind = ModuleNotFoundError if isinstance(error, ModuleNotFoundError) else ImportError
        raise kind(f"{NEEDS[extra]}. {remedy}", name=error.name) from error
