"""Fits and timelines for records that do not fit one machine, on Dask."""

from adhmm_sklearn.messages.extras import needing

with needing("dask"):
    import dask.dataframe
    import dask.distributed  # noqa: F401

from adhmm_sklearn.distributed.fitting import fit
from adhmm_sklearn.distributed.timeline import TimelineReport, write_tables, write_timeline

__all__ = ["TimelineReport", "fit", "write_tables", "write_timeline"]
