"""The adapters to other tools.

To add one:

1. Write a module here, which loads the client by `clients.load_client`.
2. If the client has plain functions, call `root` or `minimize`, as openmdao_driver.py does. If it
   has whole models, describe one as a `Statement` (reformulation/statement.py), and pass that to
   `api.routes.solve_statement`, or for Ipopt's options and codes to `ipopt.solve_as_ipopt`.
3. Export the public names from `sparsebox/CLIENT.py`, and list that module in docs/reference.md.

`import sparsebox` must load no client. The tests are in tests/adapters.
"""
