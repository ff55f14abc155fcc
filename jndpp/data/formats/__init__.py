"""Reads baskets from files. `files.py` tells which format a file is in, and hands it to the reader for that.

The readers are `arff.py`, `delimited.py`, `json_text.py`, `parquet.py` and `spmf.py`. `arff_syntax.py` splits the lines
of ARFF, and `sniff.py`, `delimiter.py` and `headers.py` work out how delimited text is arranged.
"""
