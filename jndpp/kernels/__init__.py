"""The kernel types, padded subsets, and the factorisations of a kernel on which inference and sampling compute."""
