"""Methods for nonlinear equations in a box."""
