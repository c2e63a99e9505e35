"""A pytest plug-in that runs the tests of cyipopt and CVXPY with sparsebox as their solver."""

import sparsebox.cyipopt

sparsebox.cyipopt.replace_cyipopt()

import sparsebox.cvxpy  # noqa: E402
