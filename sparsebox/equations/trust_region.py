"""Algorithm 2.1 of Kanzow and Klug 2005: the interior-point affine-scaling trust-region method."""

import numpy as np

from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.status import Status
from sparsebox.core.types import EPS, Vector
from sparsebox.equations.stationarity import diagnose
from sparsebox.equations.steps import Model, TrustRegionOptions
from sparsebox.equations.system import System, SystemPoint

_LARGEST_RADIUS = 1e100  # its square is still finite


def affine_trust_region(system: System, point: SystemPoint, options: TrustRegionOptions) -> Status:
    """Iterate from an interior point. The monitor makes the test of (S.1) on the residual."""
    radius = options.initial_radius
    model: Model | None = None
    while True:
        # (S.2) The projected Newton step, once at each new point.
        if model is None or model.point is not point:
            if (jacobian := system.jacobian(point)) is None:
                system.monitor.stages.explain(BAD_JACOBIAN)
                return Status.STALLED
            model, newton = Model(system, point, jacobian, options), None
            if model.projected_newton is not None:
                newton = system.advance(point, model.projected_newton)
                if newton.norm <= options.eta * point.norm:  # (14)
                    point, radius = newton, _grown(radius, options)
                    system.step(point)
                    continue

        # (S.3) A step at least as good as the Cauchy step.
        step = model.trust_region_step(radius)
        predicted = model.reduction(step)
        if _is_negligible(predicted, step, point):
            system.monitor.stages.explain("rounding hides the step")
            return diagnose(system, point)
        known = newton if step is model.projected_newton else None
        trial = known or system.advance(point, step)
        ratio = 0.5 * (point.norm - trial.norm) * (point.norm + trial.norm) / predicted  # (8)

        # (S.4) The new radius. A NaN ratio counts as a failure.
        if ratio >= options.rho1:
            point = trial
        else:
            radius *= options.omega1
        if ratio >= options.rho2:
            radius = _grown(radius, options)
        system.step(point)


def _grown(radius: float, options: TrustRegionOptions) -> float:
    return min(options.omega2 * radius, _LARGEST_RADIUS)


def _is_negligible(predicted: float, step: Vector, point: SystemPoint) -> bool:
    """Whether rounding would hide the step's effect."""
    return not predicted > EPS * point.norm * point.norm or np.array_equal(point.z + step, point.z)
