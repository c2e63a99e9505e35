"""Estimates of a problem's units, and the default test of success for each kind of problem."""
