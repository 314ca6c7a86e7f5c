"""Heston's model, fitted to a small chain of made-up American quotes."""

from pathlib import Path

import vi_heston
from vi_heston import plots

fit = vi_heston.calibrate(Path(__file__).with_name("chain.csv"), changes={"rate": 0.04, "dividend": 0.01})
print(fit.parameter_frame())
plots.smiles(fit).flat[0].figure.savefig("fit_chain.png")
