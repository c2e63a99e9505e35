"""Algorithm 2.1 of Kanzow and Klug 2005: the interior-point affine-scaling trust-region method.

It solves F(x) = 0 with iterates strictly inside the box. Each iteration first tries the projected
Newton step p, and takes it if |F(x + p)| <= eta |F(x)|. Otherwise it takes a trust-region step p
for the model m(p) = |F + H p|^2 / 2, where H is the Jacobian, and computes

    ratio = (|F(x)|^2 - |F(x + p)|^2) / (2 (m(0) - m(p))).

If ratio < rho1, the step is rejected and the radius is multiplied by omega1. If ratio >= rho2, or
the Newton step was taken, the radius is multiplied by omega2. `steps.py` computes the steps.
"""

import numpy as np

from sparsebox.core.constants import MAX_POWER_BASE
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.status import Status
from sparsebox.core.types import EPS, Vector
from sparsebox.equations.stationarity import diagnose
from sparsebox.equations.steps import Model, TrustRegionOptions
from sparsebox.equations.system import System, SystemPoint


def affine_trust_region(system: System, point: SystemPoint, options: TrustRegionOptions) -> Status:
    """Iterate from an interior point. The monitor makes the test of (S.1) on the residual."""
    radius = options.initial_radius
    model: Model | None = None
    while True:
        # (S.2) Try the projected Newton step, once at each new point.
        if model is None or model.point is not point:
            if (jacobian := system.jacobian(point)) is None:
                system.monitor.stages.explain(BAD_JACOBIAN)
                return Status.STALLED
            model = Model(system, point, jacobian, options)
            newton = None
            if model.projected_newton is not None:
                newton = system.advance(point, model.projected_newton)
                if newton.norm <= options.eta * point.norm:  # (14)
                    point, radius = newton, _grown(radius, options)
                    system.step(point, model.factor)
                    continue

        # (S.3) Find a step that is at least as good as the Cauchy step.
        step = model.trust_region_step(radius)
        predicted = model.reduction(step)
        if _is_negligible(predicted, step, point):
            system.monitor.stages.explain("rounding hides the step")
            return diagnose(system, point)
        known = newton if step is model.projected_newton else None
        trial = known or system.advance(point, step)
        ratio = 0.5 * (point.norm - trial.norm) * (point.norm + trial.norm) / predicted  # (8)

        # (S.4) Update the point and the radius. A NaN ratio counts as a failure.
        if ratio >= options.rho1:
            point = trial
        else:
            radius *= options.omega1
        if ratio >= options.rho2:
            radius = _grown(radius, options)
        system.step(point, model.factor)


def _grown(radius: float, options: TrustRegionOptions) -> float:
    return min(options.omega2 * radius, MAX_POWER_BASE)


def _is_negligible(predicted: float, step: Vector, point: SystemPoint) -> bool:
    """Whether rounding would hide the step's effect."""
    return not predicted > EPS * point.norm * point.norm or np.array_equal(point.z + step, point.z)
