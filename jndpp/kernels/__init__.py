"""The kernel types and their constructors."""
