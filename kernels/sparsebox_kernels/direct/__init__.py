"""Orderings and factorisations, for `sparsebox.linalg.direct`."""
