"""Argument checks, compiling and batching, and small factorisations. Nothing here knows what a kernel is."""
