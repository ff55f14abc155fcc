"""To be written."""
rerank = None
