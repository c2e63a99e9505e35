"""The units of a problem, and the one test of success for each kind of problem."""
