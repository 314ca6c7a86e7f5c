"""Price, Greeks and error bar across the exercise boundary, where gamma jumps."""

import vi_heston
from vi_heston import plots

result = vi_heston.solve(vi_heston.load("feller-violated", {"at.variance": [0.02, 0.08]}))
plots.greeks(result).flat[0].figure.savefig("greeks.png")
