"""Learning a kernel from baskets."""
