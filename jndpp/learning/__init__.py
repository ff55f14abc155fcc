"""Learning from baskets: the models, their loss, the trainer and the metrics.

Start at `fit.py`. It reads the baskets (`data`), asks a model (`model`, `models/`) for starting parameters, and hands
them to the training loop (`trainer`), which takes a gradient step (`step`) on each batch (`batching`).

A basket is an observed subset Y of the M items. "The paper" is Han et al. (2022), "Scalable Sampling for Nonsymmetric
Determinantal Point Processes".
"""
