"""Four controllers in do-mpc, whose package ships no examples. Each follows one in its manual."""

import casadi as ca
import do_mpc
import numpy as np
import scipy.linalg

STEPS = 20


def masses(model):
    """Two masses between springs, in discrete time, with a force on the first."""
    x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u")
    flow = np.zeros((5, 5))
    flow[:4] = [[0, 1, 0, 0, 0], [-2, 0, 1, 0, 1], [0, 0, 0, 1, 0], [1, 0, -2, 0, 0]]
    model.set_rhs("x", scipy.linalg.expm(0.5 * flow)[:4] @ ca.vertcat(x, u))
    limit = np.array([4.0, 10, 4, 10])
    bounds = {("_x", "x"): (-limit, limit), ("_u", "u"): (-0.5, 0.5)}
    return lambda m: ca.sumsqr(m.x["x"]), bounds, [2.0, -1, 1.5, 0.5], {"u": 1e-4}, (7, 0.5)


def reactor(model):
    """The stirred tank of Klatt and Engell (1998), steered to a concentration of B."""
    a, b, t, jacket = (model.set_variable("_x", name) for name in ("a", "b", "t", "jacket"))
    feed, heat = (model.set_variable("_u", name) for name in ("feed", "heat"))
    first = 1.287e12 * ca.exp(-9758.3 / (t + 273.15))
    side = 9.043e9 * ca.exp(-8560 / (t + 273.15))
    released = first * (4.2 * a - 11 * b) - 41.85 * side * a**2
    exchange, capacity = 4032 * 0.215 * (jacket - t), 0.9342 * 3.01
    model.set_rhs("a", feed * (5.1 - a) - first * a - side * a**2)
    model.set_rhs("b", first * (a - b) - feed * b)
    model.set_rhs("t", (exchange / 10.01 - released) / capacity + feed * (130 - t))
    model.set_rhs("jacket", (1000 * heat - exchange) / 10)
    bounds = {("_x", name): (0.1, 2) for name in "ab"} | {("_u", "feed"): (5, 100)}
    bounds |= {("_x", name): (50, 140) for name in ("t", "jacket")} | {("_u", "heat"): (-8.5, 0)}
    moves = {"feed": 1e-5, "heat": 2.5e-4}
    return lambda m: (m.x["b"] - 0.6) ** 2, bounds, [0.8, 0.5, 134.14, 130], moves, (20, 0.005)


def batch(model):
    """The fed-batch penicillin reactor of Srinivasan and others (2003), with Haldane's kinetics."""
    cells, food, product, volume = (model.set_variable("_x", name) for name in "xspv")
    feed = model.set_variable("_u", "feed")
    growth, dilution = 0.02 * food / (0.05 + food + food**2 / 5), feed / volume
    model.set_rhs("x", (growth - dilution) * cells)
    model.set_rhs("s", dilution * (200 - food) - (growth / 0.5 + 0.004 / 1.2) * cells)
    model.set_rhs("p", 0.004 * cells - dilution * product)
    model.set_rhs("v", feed)
    bounds = {("_x", "x"): (0, 3.7), ("_x", "s"): (-0.01, np.inf), ("_x", "p"): (0, 3)}
    bounds |= {("_x", "v"): (0, np.inf), ("_u", "feed"): (0, 0.2)}
    return lambda m: -m.x["p"], bounds, [1.0, 0.5, 0, 120], {"feed": 1.0}, (20, 1.0)


def pendulum(model):
    """A pendulum on a cart, brought upright from a lean of half a radian."""
    _, angle, speed, turn = (model.set_variable("_x", name) for name in "pasw")
    force, sine, cosine = model.set_variable("_u", "force"), ca.sin(angle), ca.cos(angle)
    push = (force + 0.2 * sine * (0.5 * turn**2 - 9.81 * cosine)) / (0.6 + 0.2 * sine**2)
    for name, rate in zip(
        "pasw", (speed, turn, push, 2 * (9.81 * sine - push * cosine)), strict=True
    ):
        model.set_rhs(name, rate)
    bounds = {("_x", "p"): (-2, 2), ("_u", "force"): (-8, 8)}

    def cost(m):
        return m.x["p"] ** 2 + 10 * (1 - ca.cos(m.x["a"])) + 0.1 * m.x["w"] ** 2

    return cost, bounds, [0, 0.5, 0, 0], {"force": 0.01}, (50, 0.04)


def build(name):
    """Return the controller, the plant and the first state."""
    model = do_mpc.model.Model("discrete" if name == "masses" else "continuous")
    cost, bounds, start, moves, (horizon, step) = globals()[name](model)
    model.setup()
    controller, plant = do_mpc.controller.MPC(model), do_mpc.simulator.Simulator(model)
    controller.set_param(n_horizon=horizon, t_step=step)
    controller.settings.supress_ipopt_output()
    controller.set_objective(mterm=cost(model), lterm=cost(model))
    controller.set_rterm(**moves)
    for key, (lower, upper) in bounds.items():
        controller.bounds["lower", *key], controller.bounds["upper", *key] = lower, upper
    plant.set_param(t_step=step)
    controller.setup()
    plant.setup()
    controller.x0 = plant.x0 = x = np.array(start, float)[:, None]
    controller.set_initial_guess()
    return controller, plant, x


def objective(controller):
    function = ca.Function("f", [controller.nlp["x"], controller.nlp["p"]], [controller.nlp["f"]])
    return float(function(controller.opt_x_num, controller.opt_p_num))
