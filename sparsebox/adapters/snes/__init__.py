"""Complementarity problems across MPI ranks. PETSc owns the algebra, and these files the method."""
