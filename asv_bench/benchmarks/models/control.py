"""Optimal control and design.

The models follow COPS 3.0, by Dolan, Moré and Munson, and H. Mittelmann's clnlbeam. They have not
been compared with those authors' files, so starts and discretisations may differ.
"""

import numpy as np

from .builder import ProgramBuilder


def rocket(intervals):
    """Goddard's rocket, from COPS, with a singular arc and a free final time; f = -1.01284."""
    import casadi as ca

    program, t = ProgramBuilder(), np.linspace(0, 1, intervals + 1)
    height = program.variable(t.size, 1.0, lb=1.0, first=1.0)
    speed = program.variable(t.size, t * (1 - t), lb=0.0, first=0.0)
    mass = program.variable(t.size, 1 - 0.4 * t, lb=0.6, ub=1.0, first=1.0, last=0.6)
    thrust = program.variable(t.size, 1.75, lb=0.0, ub=3.5)
    step = program.variable(1, 1 / intervals, lb=0.0)
    drag = 310 * speed**2 * ca.exp(-500 * (height - 1))
    acceleration = (thrust - drag) / mass - 1 / height**2
    program.integrate(step, (height, speed), (speed, acceleration), (mass, -2 * thrust))
    return program.minimise(-height[-1])


def cam_shape(points):
    """The convex cam that opens a valve the most, from COPS; f is near -4.27."""
    import casadi as ca

    program, step = ProgramBuilder(), 2 * np.pi / (5 * (points + 1))
    radius = program.variable(points, 1.5, lb=1.0, ub=2.0)
    outline = ca.vertcat(1, 1, radius, 2, radius[-1])
    before, here, after = outline[:-2], outline[1:-1], outline[2:]
    concavity = 2 * np.cos(step) * before * after - here * (before + after)
    program.require(concavity, -np.inf, 0.0)
    program.require(ca.diff(here), -1.5 * step, 1.5 * step)
    return program.minimise(-np.pi * ca.sum1(radius) / points)


def catalyst_mixing(intervals):
    """The best mix of two catalysts along a tube, from COPS, with a singular arc; f = -0.048056."""
    program, n = ProgramBuilder(), intervals + 1
    mix = program.variable(n, 0.0, lb=0.0, ub=1.0)
    a, b = program.variable(n, 1.0, first=1.0), program.variable(n, 0.0, first=0.0)
    a_rate, b_rate = mix * (10 * b - a), mix * (a - 10 * b) - (1 - mix) * b
    program.integrate(1 / intervals, (a, a_rate), (b, b_rate))
    return program.minimise(a[-1] + b[-1] - 1)


def steering(intervals):
    """The least time to steer a particle to a height and a velocity, from COPS; f = 0.554571."""
    import casadi as ca

    program, t = ProgramBuilder(), np.linspace(0, 1, intervals + 1)
    angle = program.variable(t.size, 0.0, lb=-np.pi / 2, ub=np.pi / 2)
    duration = program.variable(1, 1.0, lb=0.0)
    x = program.variable(t.size, first=0.0)
    y = program.variable(t.size, 5 * t, first=0.0, last=5.0)
    vx = program.variable(t.size, 45 * t, first=0.0, last=45.0)
    vy = program.variable(t.size, first=0.0, last=0.0)
    ax, ay = 100 * ca.cos(angle), 100 * ca.sin(angle)
    program.integrate(duration / intervals, (x, vx), (y, vy), (vx, ax), (vy, ay))
    return program.minimise(duration)


def glider(intervals):
    """The longest flight of a hang glider through a thermal, from COPS; f = -1247.98."""
    import casadi as ca

    program, t = ProgramBuilder(), np.linspace(0, 1, intervals + 1)
    air_density, wing_area, mass, gravity = 1.13, 14, 100, 9.81
    x = program.variable(t.size, 13.23 * t, lb=0.0, first=0.0)
    y = program.variable(t.size, 1000 - 100 * t, first=1000.0, last=900.0)
    vx = program.variable(t.size, 13.23, lb=0.0, first=13.23, last=13.23)
    vy = program.variable(t.size, -1.288, first=-1.288, last=-1.288)
    lift = program.variable(t.size, 0.7, lb=0.0, ub=1.4)
    duration = program.variable(1, 1.0, lb=0.0)
    off_centre = (x / 100 - 2.5) ** 2
    climb = vy - 2.5 * (1 - off_centre) * ca.exp(-off_centre)  # relative to the rising air
    push = 0.5 * air_density * wing_area / mass * ca.sqrt(vx**2 + climb**2)
    drag = 0.034 + 0.069662 * lift**2
    ax, ay = -push * (lift * climb + drag * vx), push * (lift * vx - drag * climb) - gravity
    program.integrate(duration / intervals, (x, vx), (y, vy), (vx, ax), (vy, ay))
    return program.minimise(-x[-1])


def clamped_beam(intervals):
    """Mittelmann's clamped nonlinear beam, which is not convex; f = 344.876."""
    import casadi as ca

    program, start = ProgramBuilder(), 0.05 * np.cos(np.linspace(0, 1, intervals + 1))
    angle = program.variable(start.size, start, lb=-1.0, ub=1.0, first=0.0, last=0.0)
    deflection = program.variable(start.size, start, lb=-0.05, ub=0.05, first=0.0, last=0.0)
    curvature = program.variable(start.size)
    program.integrate(1 / intervals, (deflection, ca.sin(angle)), (angle, curvature))
    energy = curvature**2 + 350 * ca.cos(angle)
    return program.minimise(ca.sum1(energy[1:] + energy[:-1]) / (2 * intervals))
