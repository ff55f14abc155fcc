"""Exact samplers, in four layers: `calls/`, `plans/`, `algorithms/` and `steps/`. Each imports only later ones."""
