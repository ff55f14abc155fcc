"""Reads baskets from a Parquet file, by loading it with PyArrow and treating it like any other table."""

import io
from pathlib import Path

from jndpp.data import tables
from jndpp.data.containers import opened
from jndpp.data.entries import Entries
from jndpp.data.layouts import Options
from jndpp.numerics.memory import require_host_memory

# Each value becomes a Python object on its way to a label, and this is a round allowance for its memory. A larger one
# would refuse more files that fit, and a smaller one would let more run out of memory.
_BYTES_PER_VALUE = 30


def is_parquet(start: bytes) -> bool:
    """Return whether a file's first bytes are Parquet's mark, PAR1, followed by a control character.

    Text may start with a label such as PAR1 too, but the only control characters that follow it are tabs and line ends.
    """
    return start.startswith(b"PAR1") and start[4:5] not in b"\t\n\r" and start[4] < 32


def read(path: Path, options: Options, drop_missing: bool) -> Entries:
    """Return the entries of a Parquet file, which may be compressed. Raise if it seems too large for memory."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError(f'{path} is a Parquet file, which needs an extra: pip install "jndpp[parquet]"') from None
    contents = io.BytesIO()
    with opened(path) as file:
        while chunk := file.read(2**24):
            require_host_memory(f"unpacking {path}", 4 * (contents.tell() + len(chunk)))
            contents.write(chunk)
    try:
        parquet = pyarrow.parquet.ParquetFile(contents)
        groups = [parquet.metadata.row_group(number) for number in range(parquet.num_row_groups)]
        values = sum(group.column(number).num_values for group in groups for number in range(group.num_columns))
        require_host_memory(
            f"reading {path}", sum(group.total_byte_size for group in groups) + _BYTES_PER_VALUE * values
        )
        table = parquet.read()
        table.validate(full=True)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise ValueError(f"{path} is a Parquet file that is cut short or damaged: {error}") from None
    return tables.read_table(str(path), table, options, drop_missing)
