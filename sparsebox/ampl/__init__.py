"""AMPL's .nl and .sol files, with the derivatives of their expressions and imported functions."""
