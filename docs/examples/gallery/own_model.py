"""The exercise boundary under a model that is typed in: here a GARCH diffusion with a leverage."""

import vi_heston
from vi_heston import plots

problem = vi_heston.Problem(
    model={
        "rate": 0.04,
        "rho": -0.5,
        "variance_process": {"drift": "3 * (0.05 - variance)", "diffusion": "1.6 * variance"},
        "leverage": "(spot / 100)**-0.3",
    },
    option={"type": "put", "strike": 100, "maturity": 1},
    at={"spot": 100, "variance": 0.04},
)
plots.boundary_curves(vi_heston.boundary(problem)).figure.savefig("own_model.png")
