"""Drawing sets, with one algorithm in each file."""
