"""The kernel types, subsets, and the canonical and spectral forms that everything above computes on."""
