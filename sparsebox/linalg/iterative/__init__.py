"""Solvers that need only products or sweeps."""
