"""How the volatility of variance moves a put's exercise boundary, at two correlations."""

import vi_heston
from vi_heston import plots

problem = vi_heston.load("feller-violated", {"option.maturity": 1, "engine.tol": 1e-4})
study = vi_heston.sweep(problem, {"model.sigma": [0.1, 0.4, 0.7], "model.rho": [-0.5, 0]}, boundary=True)
plots.sweep_curves(study).figure.savefig("boundary_study.png")
