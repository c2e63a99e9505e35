"""The vector work of the nonlinear methods."""
