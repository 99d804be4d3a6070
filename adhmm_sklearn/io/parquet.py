"""Read a log from a Parquet file. This module needs pyarrow."""

import io

from pyarrow import ArrowException, parquet

from adhmm_sklearn.io.table import Columns, Table


def read_parquet(data: bytes, columns: Columns) -> Table:
    """Read the wanted columns."""
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        header = file.schema_arrow.names
        at = columns.positions(header)
        wanted = file.read([header[i] for i in at.time + at.labels])
        # Integers with an empty cell would become floats, in which large labels run together.
        frame = wanted.to_pandas(integer_object_nulls=True, ignore_metadata=True)
    except (ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged or cut short ({error}).") from None
    return Table.of(header, at, lambda i: frame[header[i]])
