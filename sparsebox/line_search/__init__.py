"""Searches along a projected path, and the predictor-corrector of the interior methods."""
