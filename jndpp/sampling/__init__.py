"""The samplers, in layers that each import only later ones.

`plans/` chooses how a kernel and a request are drawn, `algorithms/` holds the samplers, and `steps/` the parts that
they share. `spread.py` runs a batch of draws. M is the number of items, d the number of features and r the rank. A
subset is an array of item numbers, filled up with the padding −1. "The paper" is Han et al., "Scalable Sampling for
Nonsymmetric Determinantal Point Processes" (ICLR 2022).
"""
