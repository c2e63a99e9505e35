"""Differences and probes of the user's functions, for `derivatives` and `verdict`."""
