"""The formats of files, one each. `files.py` tells which one a file is in."""
