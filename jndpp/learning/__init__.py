"""Learning from baskets: the models, their loss, the trainer and the metrics."""
