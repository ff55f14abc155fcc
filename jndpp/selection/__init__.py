"""Choosing a likely set greedily: a search, the rules that it keeps to, and the lazy pools around it."""
