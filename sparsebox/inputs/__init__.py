"""The user's problem as the methods see it: checked functions, bounds and constraints."""
