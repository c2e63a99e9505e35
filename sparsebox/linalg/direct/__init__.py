"""Factorisations, the choice among them, and the check of their answers."""
