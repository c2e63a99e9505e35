"""Methods for mixed complementarity problems."""
