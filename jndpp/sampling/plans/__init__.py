"""From a kernel to what draws from it. `table.py` chooses, and the other modules build what it has chosen."""
