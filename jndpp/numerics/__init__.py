"""What every question shares: the door into compiled code, wide arithmetic, faults and small factorisations."""
