"""From a file to a `Table`. Its suffix names its format, and text with any other suffix is delimited or SPMF."""

from pathlib import Path

from jndpp.data.formats import arff, delimited, json, spmf
from jndpp.data.formats.file import File
from jndpp.data.table import Options, Table, from_frame


def read_table(path: Path, options: Options) -> Table:
    file = File(path, options.encoding or "utf-8")
    suffix = file.suffix()
    if suffix in (".parquet", ".pq"):
        return _read_parquet(file)
    if options.delimiter is None and options.skip_rows is None:
        if suffix in (".json", ".jsonl", ".ndjson"):
            return json.read(file, options, one_a_line=suffix != ".json")
        if suffix == ".arff":
            return arff.read(file)
        if suffix == ".spmf" or (options.separator in (None, "", " ") and spmf.recognises(file)):
            return spmf.read(file)
    return delimited.read(file, options)


def _read_parquet(file: File) -> Table:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError(f'reading {file.path} needs pyarrow: pip install "jndpp[parquet]"') from error
    with file.open() as stream:
        try:
            return from_frame(str(file.path), pyarrow.parquet.ParquetFile(stream).read())
        except (pyarrow.ArrowException, ValueError, KeyError) as error:
            raise ValueError(f"{file.path} is cut short, damaged or not Parquet: {error}") from None
