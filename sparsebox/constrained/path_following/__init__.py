"""The barrier method with a filter search, which is the main stage of `auto`."""
