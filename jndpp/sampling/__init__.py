"""`prepare` and `sample`, and the samplers."""
