"""Vector operations of the nonlinear methods."""
