"""Compiled loops behind sparsebox. They take and return plain arrays, and are not public."""
