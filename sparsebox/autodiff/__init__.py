"""Exact sparse derivatives from CasADi and JAX."""
