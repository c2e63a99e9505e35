"""Models from other tools: .nl and .sol files, expression tapes, CasADi and JAX."""
