"""Methods for minimisation with bounds."""
