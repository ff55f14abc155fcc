"""Baskets from files, tables and lists, and the catalogue that numbers their labels. All of it runs on the host.

    formats/, table.py ──> Table ──> layouts.py ──┐
    lists, arrays, matrices ───────> inputs.py ───┴──> Entries ──> catalog.py ──> Baskets

A label is the caller's name for an item, and an item number is its row in the kernel. An order is what identifies a
basket, such as an invoice number. An argument `name` is what messages call the data.
"""
