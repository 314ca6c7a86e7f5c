"""A put's boundary under a Hull-White rate. It sinks as the rate falls, and a negative rate ends it."""

import vi_heston
from vi_heston import plots

changes = {
    "model.short_rate": {"kappa": 0.3, "sigma": 0.01, "rho": 0.3},
    "at.short_rate": [-0.01, 0.01, 0.04, 0.08],
    "option.maturity": 1,
    "engine.tol": 2e-4,
}
boundary = vi_heston.boundary(vi_heston.load("feller-violated", changes))
plots.boundary_over_rate(boundary).figure.savefig("short_rate.png")
