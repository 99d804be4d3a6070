"""Read the cells of a Parquet file. This module needs pyarrow."""

from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from adhmm_sklearn.io.columns import Columns
from adhmm_sklearn.io.limits import check_memory, check_size
from adhmm_sklearn.io.table import Table, select_rows

# The memory that reading and parsing take for a cell, and for one that becomes a string.
_CELL_BYTES, _STRING_BYTES = 12, 200
_BATCH_BYTES = 2**28


def read_parquet(data: bytes, columns: Columns) -> Table:
    """Read the wanted columns of the rows that the filter keeps."""
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        header = file.schema_arrow.names
        at = columns.positions(header)
        labels = at.labels
        cells, size = {}, _stated_size(file, [header[i] for i in at.under()])
        for i in at.under():
            values = _column(data, file, header[i])
            size += _text_size(values, stays_coded=i in labels)
            check_size(size)
            cells[i] = _as_series(values, header[i])
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged or cut short ({error}).") from None
    maybe_utc = tuple(map(header.index, spark_times(file.schema)))
    return select_rows(Table.of(header, at, cells.__getitem__, maybe_utc=maybe_utc), False)


def spark_times(schema: parquet.ParquetSchema) -> list[str]:
    """Name the columns of the type INT96, which says no zone. Spark writes UTC in it."""
    columns = map(schema.column, range(len(schema)))
    return [
        each.name for each in columns if each.physical_type == "INT96" and each.path == each.name
    ]


def _chunks(file: Any, name: str) -> list[Any]:
    """List the descriptions of a column's parts."""
    paths = [file.schema.column(i).path for i in range(file.metadata.num_columns)]
    leaves = [i for i, path in enumerate(paths) if path == name or path.startswith(name + ".")]
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    return [(file.schema.column(i), group.column(i)) for group in groups for i in leaves]


def _stated_size(file: Any, names: list[str]) -> int:
    """Check what the file's own description says that some columns hold."""
    size = n_cells = 0
    for name in names:
        if pa.types.is_nested(file.schema_arrow.field(name).type):
            raise ValueError(f"Column {name!r} holds lists or records, not single values.")
        for column, chunk in _chunks(file, name):
            size += max(chunk.total_uncompressed_size, chunk.num_values * max(column.length, 4))
            n_cells += chunk.num_values
    check_size(size, file.metadata.num_rows)
    check_memory(2 * size + n_cells * _CELL_BYTES)
    return size


def _column(data: bytes, file: Any, name: str) -> pa.ChunkedArray:
    """Read a column with each text once, since a few bytes can stand for any number of copies."""
    chunks = [chunk for _, chunk in _chunks(file, name)]
    if not any(chunk.physical_type == "BYTE_ARRAY" for chunk in chunks):
        return file.read([name], use_threads=False)[0]
    if not any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings):
        coded = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=[name])
        return coded.read([name], use_threads=False)[0]
    # These encodings cannot be read so. No text is longer than its part, which bounds a batch.
    longest = max(chunk.total_uncompressed_size for chunk in chunks)
    batches, size = [], 0
    for batch in file.iter_batches(_BATCH_BYTES // longest + 1, columns=[name], use_threads=False):
        check_size(size := size + batch.nbytes)
        batches.append(batch[0].dictionary_encode())
        check_memory(2 * batch.nbytes)
    return pa.chunked_array(batches) if batches else file.read([name])[0]


def _text_size(values: pa.ChunkedArray, stays_coded: bool) -> int:
    """Give the bytes of a column's texts when they are written out, and check that they fit."""
    if stays_coded or not pa.types.is_dictionary(values.type):
        return 0
    size = 0
    for chunk in values.chunks:
        if len(chunk.dictionary) and not pa.types.is_primitive(chunk.dictionary.type):
            lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
            size += compute.sum(lengths).as_py() or 0
    check_size(size)
    check_memory(3 * size + len(values) * _STRING_BYTES)
    return size


def _as_series(values: pa.ChunkedArray, name: str) -> pd.Series:
    # Integers with an empty cell would become floats, in which large labels run together.
    return pa.table({name: values}).to_pandas(integer_object_nulls=True, use_threads=False)[name]
