"""Models from applications, a file per field. Each builder is a deterministic function of a size.

asv imports every module here with only sparsebox installed, so CasADi, scikit-fem and the
packages of power cases are imported by the functions that need them.
"""
