"""Finite differences, sparsity detection, colouring, and the check of a derivative."""
