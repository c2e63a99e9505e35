"""The loops that users write today.

Each peer sets up for a loop, and returns a function from a count to that many answers.
"""

import scipy.sparse as sp
from application_peers import IPOPT_OPTIONS, MAX_STEPS, TOL, active_set, by_krylov, is_finished
from scipy.sparse.linalg import bicgstab, splu

# Ipopt's defaults would push the last answer well inside its bounds, and restart the barrier.
WARM_PUSH, WARM_BARRIER = 1e-9, 1e-9
WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": WARM_PUSH,
    "warm_start_mult_bound_push": WARM_PUSH,
    "mu_init": WARM_BARRIER,
}


def march(loop, solve, solves):
    answers = [loop.start]
    for _ in range(solves):
        answers.append(solve(loop.step(answers[-1])))
    return answers[1:]


def chord_steps(model, factor):
    x = model.x0
    for _ in range(MAX_STEPS):
        f = model.fun(x)
        if is_finished(model, x, f):
            break
        x = x - factor.solve(f)
    return x


def chord(loop):
    """One SuperLU factor, ordered for a symmetric pattern, serves all steps. It is timed too."""

    def run(solves):
        factor = splu(sp.csc_array(loop.step(loop.start).jac(loop.start)), "MMD_AT_PLUS_A")
        return march(loop, lambda model: chord_steps(model, factor), solves)

    return run


def krylov_active_set(loop):
    return lambda solves: march(loop, lambda model: active_set(model, by_krylov(bicgstab)), solves)


def warm_ipopt(loop):
    """Each solve starts from the last plan and its multipliers, as sparsebox's does."""
    import casadi as ca

    def solver(options):
        settings = {"print_time": False, "error_on_fail": True, "calc_lam_p": False}
        options = IPOPT_OPTIONS | {"tol": TOL} | options
        return ca.nlpsol("peer", "ipopt", loop.nlp, settings | {"ipopt": options})

    limits = {name: ca.DM(limit) for name, limit in loop.limits.items()}  # converted only once
    first, warm = solver({})(p=loop.first_state, **limits), solver(WARM_OPTIONS)

    def run(solves):
        last, answers = first, []
        for _ in range(solves):
            start = {"x0": last["x"], "lam_x0": last["lam_x"], "lam_g0": last["lam_g"]}
            last = warm(p=last["x"][loop.next_state], **start, **limits)
            answers.append(last["x"].full().ravel())
        return answers

    return run


PEERS = {"Chord": chord, "Active set-BiCGSTAB": krylov_active_set, "Ipopt, warm": warm_ipopt}
