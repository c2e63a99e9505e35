"""Linear solvers, the choice among them, and the check of every solve."""
