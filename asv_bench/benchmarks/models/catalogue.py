"""The application cases: each model at its size, and what a user would solve it with today."""

from collections.abc import Callable
from dataclasses import dataclass

from . import (
    circuits,
    combustion,
    constrained_fits,
    contact,
    continua,
    control,
    economics,
    energy,
    finance,
    fitting,
    learning,
    linear_control,
    mapping,
    networks,
    pde,
    power,
)
from .kinds import Model


@dataclass(frozen=True)
class Application:
    build: Callable[..., Model]
    size: int | str  # for a power grid, the name of its case
    peer: str | None = None


APPLICATIONS = {
    "power-flow": Application(power.power_flow, "13659pegase", "Newton"),
    "power-flow-no-jacobian": Application(power.power_flow_without_jacobian, "9241pegase"),
    "power-flow-limits": Application(power.power_flow_with_limits, "9241pegase", "Active set"),
    "porous-medium": Application(pde.porous_medium, 300, "Newton"),
    "diode": Application(pde.diode, 100, "Newton"),
    "cavity": Application(pde.driven_cavity, 129),
    "water-network": Application(networks.water_network, 50_000, "Newton"),
    "pellet-3d": Application(pde.catalyst_pellet, 64, "Newton-CG"),
    "flame": Application(combustion.burner_flame, 120, "Newton"),
    "stirred-cube": Application(continua.stirred_cube, 20),
    "contact-2d": Application(contact.pressed_disc, 5, "Active set"),
    "contact-3d": Application(contact.indented_cube, 10),
    "elastic-cube": Application(continua.elastic_cube, 24, "Active set-CG"),
    "american-basket": Application(finance.american_basket, 56, "Active set-BiCGSTAB"),
    "cahn-hilliard": Application(pde.cahn_hilliard, 200, "Interior point"),
    "granular-2d": Application(contact.packed_discs, 80, "Interior point"),
    "retirement": Application(economics.retirement, 1000, "Active set"),
    "spatial-prices": Application(economics.spatial_prices, 200, "Interior point"),
    "traffic": Application(networks.traffic, 14, "Interior point"),
    "network-lp": Application(networks.cheapest_flow_conditions, 80, "PIQP"),
    "opf-1888": Application(power.optimal_power_flow, "1888_rte", "Ipopt"),
    "opf-2869": Application(power.optimal_power_flow, "2869_pegase", "Ipopt"),
    "opf-9241": Application(power.optimal_power_flow, "9241_pegase", "Ipopt"),
    "glider": Application(control.glider, 800, "Ipopt"),
    "camshape": Application(control.cam_shape, 3000, "Ipopt"),
    "rocket": Application(control.rocket, 6400, "Ipopt"),
    "catmix": Application(control.catalyst_mixing, 10_000, "Ipopt"),
    "steering": Application(control.steering, 6400, "Ipopt"),
    "beam": Application(control.clamped_beam, 1000, "Ipopt"),
    "portfolio": Application(economics.portfolio, 20_000, "PIQP"),
    "network-flow": Application(networks.cheapest_flow, 2000, "PIQP"),
    "gate-sizing": Application(circuits.gate_sizing, 4000, "Ipopt"),
    "dispatch": Application(energy.dispatch, 2000, "PIQP"),
    "tomography": Application(fitting.tomography, 64, "SciPy L-BFGS-B"),
    "spikes": Application(fitting.spikes, 5000, "PIQP"),
    "bundle": Application(mapping.bundle_adjustment, 10_000, "SciPy trf"),
    "pose-graph": Application(mapping.pose_graph, 20_000),
    "monotone-curve": Application(constrained_fits.monotone_curve, 100_000, "Ipopt"),
    "metered-flows": Application(constrained_fits.metered_flows, 225, "Ipopt"),
    "logistic": Application(fitting.logistic_regression, 20_000, "SciPy L-BFGS-B"),
    "nmf": Application(fitting.matrix_factorisation, 2000, "SciPy L-BFGS-B"),
}

QPS = {
    "mpc": Application(linear_control.spring_chain, 500, "PIQP"),
    "poisson-control": Application(linear_control.heated_plate, 100, "PIQP"),
    "lasso": Application(learning.lasso, 6000, "PIQP"),
    "huber": Application(learning.huber_fit, 10_000, "PIQP"),
    "svm": Application(learning.support_vectors, 10_000, "PIQP"),
    "isotonic": Application(learning.isotonic_surface, 100, "PIQP"),
    "rebalancing": Application(finance.rebalancing, 1000, "PIQP"),
    "transport": Application(networks.transport, 200, "PIQP"),
}
