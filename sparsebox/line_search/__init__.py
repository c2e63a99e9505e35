"""Searches along a projected path."""
