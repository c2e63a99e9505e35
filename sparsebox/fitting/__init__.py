"""Linear and nonlinear least squares in a box."""
