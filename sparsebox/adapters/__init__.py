"""The adapters to other tools.

To add one:

1. In a module here, load the client by `clients.load_client`, and describe its model as a
   `Statement` (reformulation/statement.py). `callbacks.py` wraps callbacks in Ipopt's style.
2. Solve that by `ipopt.solve_as_ipopt` if the client expects Ipopt's options and return codes, as
   casadi_solver.py does. A client that has plain functions calls `root` or `minimize` instead.
3. Export the public names from `sparsebox/CLIENT.py`, and list that module in docs/reference.md.

`import sparsebox` must load no client. The tests are in tests/adapters.
"""
