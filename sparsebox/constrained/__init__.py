"""Methods for minimisation with general constraints."""
