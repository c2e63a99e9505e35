"""The public functions: check the input, pick the method, build the result."""
