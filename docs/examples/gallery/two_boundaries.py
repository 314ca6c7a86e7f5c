"""With a negative rate above a negative yield, a put is exercised between two boundaries."""

import vi_heston
from vi_heston import plots

boundary = vi_heston.boundary(vi_heston.load("two-boundaries"))
plots.boundary_curves(boundary).figure.savefig("two_boundaries.png")
