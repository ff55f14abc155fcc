"""To be written."""
greedy_map = None
