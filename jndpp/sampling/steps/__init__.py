"""What the algorithms are made of: their common shape, random choices, projection DPPs, rejection and the result."""
