"""Multigrid and Krylov steps, for `sparsebox.linalg.iterative`."""
