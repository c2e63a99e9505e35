"""Patterns, assembly through index maps, and the scaling of matrices."""
