"""What users solve the application models with today. Each peer returns x and its seconds."""

import time
from functools import partial, wraps

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from benchmarks.models.kinds import LinearComplementarity, LinearFit, QuadraticProgram, box
from peers import damped_newton, superlu
from scipy.sparse.linalg import bicgstab, cg, splu

# For the methods written here
TOL, MAX_STEPS, HALVINGS = 1e-8, 200, 20
KRYLOV_RTOL = 1e-4  # the outer steps correct what an inexact solve leaves

IPOPT_OPTIONS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0}


def timed(solver):
    @wraps(solver)
    def run(model):
        start = time.perf_counter()
        return solver(model), time.perf_counter() - start

    return run


def is_finished(model, x, f):
    return not model.residual(x, f) > TOL  # also if it is NaN


def by_krylov(method):
    """A linear solve that stops early once the outer tolerance is met."""
    return lambda a, b: method(a, b, rtol=KRYLOV_RTOL, atol=TOL / 2)[0]


@timed
def newton(model):
    return damped_newton(model, TOL, superlu, MAX_STEPS, HALVINGS)


@timed
def newton_cg(model):
    return damped_newton(model, TOL, lambda a, b: cg(a, b, rtol=1e-4)[0], MAX_STEPS, HALVINGS)


def active_set(model, solve=superlu):
    """The primal-dual active-set method."""
    x, lb, ub = model.x0, model.bounds.lb, model.bounds.ub
    for _ in range(MAX_STEPS):
        f = model.fun(x)
        if is_finished(model, x, f):
            break
        low, high, jacobian = f > x - lb, f < x - ub, model.jac(x)
        free = np.flatnonzero(~(low | high | (lb == ub)))
        step = np.where(low, lb - x, np.where(high, ub - x, 0))
        step[free] = solve(jacobian[free][:, free], -(f + jacobian @ step)[free])
        x = x + step
    return np.clip(x, lb, ub)


@timed
def interior_point(model):
    """Mehrotra's infeasible predictor-corrector, with SuperLU pivoting on the diagonal."""
    lb, ub = model.bounds.lb, model.bounds.ub
    fixed, margin = lb == ub, np.minimum(1.0, (ub - lb) / 2)
    low, high = np.isfinite(lb) & ~fixed, np.isfinite(ub) & ~fixed

    def advance(x, y, w, f):
        """y and w are the multipliers of the distances s and r to the lower and upper bounds."""
        s, r = np.where(low, x - lb, 1), np.where(high, ub - x, 1)
        barrier = sp.diags_array(y / s + w / r + fixed + 1e-10)
        matrix = sp.csc_array(sp.diags_array(1.0 - fixed) @ model.jac(x) + barrier)
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

        def towards(sy, rw):
            """The step to these products, and the length at which it meets a bound."""
            right = (low * sy / s - high * rw / r - f) * ~fixed
            dx = lu.solve(right)
            dx += lu.solve(right - matrix @ dx)  # diagonal pivots lose accuracy
            dy, dw = low * (sy / s - y - y / s * dx), high * (rw / r - w + w / r * dx)
            falls = -dx[low] / s[low], dx[high] / r[high], -dy[low] / y[low], -dw[high] / w[high]
            return dx, dy, dw, 1 / max(fall.max(initial=1e-9) for fall in falls)

        dx, dy, dw, reach = towards(0, 0)
        gap, t = s @ y + r @ w, min(1, reach)
        predicted = (s + t * dx) @ (y + t * dy) + (r - t * dx) @ (w + t * dw)
        target = (predicted / gap) ** 3 * gap / (low.sum() + high.sum())
        dx, dy, dw, reach = towards(target - dx * dy, target + dx * dw)
        t = min(1, 0.995 * reach)
        return x + t * dx, y + t * dy, w + t * dw

    x, y, w = np.clip(model.x0, lb + margin, ub - margin), 1.0 * low, 1.0 * high
    for _ in range(MAX_STEPS):
        f = model.fun(x)
        if is_finished(model, x, f):
            break
        x, y, w = advance(x, y, w, f)
    return x


def ipopt(model):
    """CasADi's Ipopt. As for sparsebox, the building of derivatives is not timed."""
    import casadi as ca

    model = model.as_program() if hasattr(model, "as_program") else model
    program, sides = {"x": model.x, "f": model.f, "g": model.g}, model.sides
    settings = {"ipopt": IPOPT_OPTIONS, "print_time": False}
    solver = ca.nlpsol("peer", "ipopt", program, settings)
    limits = {"lbx": model.bounds.lb, "ubx": model.bounds.ub, "lbg": sides.lb, "ubg": sides.ub}
    start = time.perf_counter()
    x = solver(x0=model.x0, **limits)["x"].full().ravel()
    seconds = time.perf_counter() - start
    if not solver.stats()["success"]:
        raise RuntimeError(solver.stats()["return_status"])
    return x, seconds


def normal_equations(fit):
    no_rows = sp.csr_array((0, fit.x0.size)), np.empty(0), np.empty(0)
    hessian, cost = fit.matrix.T @ fit.matrix, -(fit.matrix.T @ fit.observed)
    return QuadraticProgram.of(hessian, cost, *no_rows, fit.bounds)


def linear_program(conditions):
    """The LP with these optimality conditions, whose last, unbounded variables are multipliers."""
    lb, ub, offset = conditions.bounds.lb, conditions.bounds.ub, conditions.offset
    n = np.count_nonzero(np.isfinite(lb) | np.isfinite(ub))
    rows = conditions.matrix[n:, :n], -offset[n:], -offset[n:]
    return QuadraticProgram.of(np.zeros(n), offset[:n], *rows, box(n, lb[:n], ub[:n]))


def piqp(model):
    """PIQP's sparse solver at its defaults. Its set-up is timed, but not the change of format."""
    from piqp import PIQP_SOLVED, SparseSolver

    def by_columns(matrix):
        return sp.csc_matrix(matrix).sorted_indices()

    if isinstance(model, LinearFit):
        model = normal_equations(model)
    if wants_multipliers := isinstance(model, LinearComplementarity):
        model = linear_program(model)
    rows, lower, upper = sp.csr_array(model.rows.A), model.rows.lb, model.rows.ub
    hessian, equal, solver = by_columns(model.hessian), lower == upper, SparseSolver()
    equations = by_columns(rows[equal]), upper[equal]
    inequalities = by_columns(rows[~equal]), lower[~equal], upper[~equal]
    start = time.perf_counter()
    solver.setup(hessian, model.cost, *equations, *inequalities, model.bounds.lb, model.bounds.ub)
    status = solver.solve()
    seconds = time.perf_counter() - start
    if status != PIQP_SOLVED:
        raise RuntimeError(status.name)
    return np.append(solver.result.x, -solver.result.y if wants_multipliers else []), seconds


@timed
def lbfgsb(model):
    """Until the projected gradient is 1e-6, or the objective no longer falls."""
    options = {"gtol": 1e-6, "ftol": 0, "maxiter": 50_000, "maxfun": 100_000}
    settings = {"method": "L-BFGS-B", "jac": True, "bounds": model.bounds, "options": options}
    return scipy.optimize.minimize(model.value_and_gradient, model.x0, **settings).x


@timed
def trf(model):
    return scipy.optimize.least_squares(model.fun, model.x0, model.jac, x_scale="jac").x


PEERS = {
    "Newton": newton,
    "Newton-CG": newton_cg,
    "Active set": timed(active_set),
    "Active set-CG": timed(partial(active_set, solve=by_krylov(cg))),
    "Active set-BiCGSTAB": timed(partial(active_set, solve=by_krylov(bicgstab))),
    "Interior point": interior_point,
    "Ipopt": ipopt,
    "PIQP": piqp,
    "SciPy L-BFGS-B": lbfgsb,
    "SciPy trf": trf,
}
