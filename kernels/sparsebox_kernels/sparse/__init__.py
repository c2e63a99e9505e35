"""Sparse matrices: products, blocks and scalings."""
