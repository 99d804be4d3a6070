"""Fits and timelines for records that do not fit one machine, on Dask."""

try:
    import dask.dataframe
    import dask.distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "adhmm_sklearn.distributed needs Dask. Install the dask extra, or run: "
        "pip install 'dask[dataframe,distributed]'"
    ) from error

from adhmm_sklearn.distributed.fitting import fit
from adhmm_sklearn.distributed.timeline import TimelineReport, write_tables, write_timeline

__all__ = ["TimelineReport", "fit", "write_tables", "write_timeline"]
