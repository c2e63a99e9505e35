"""The default test of success, when to apply it, and the evidence for `UNBOUNDED`."""
