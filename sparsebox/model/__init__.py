"""The user's problem as the methods see it: box, checked functions, derivatives."""
