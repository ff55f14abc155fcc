"""Reads baskets from lists, tables and files, maps labels to item numbers, and writes the files that jndpp saves.

A basket is an observed subset of the items. A label is the caller's own name for an item, and an item number is its row
in the kernel. Every reader produces `Entries` (`entries.py`), which `catalog.py` turns into `Baskets` of item numbers
(`baskets.py`). All this runs on the host. Only `subsets.as_subsets` also takes traced arrays.
"""
