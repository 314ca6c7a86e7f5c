"""The fast backend for tensor grids: the same forms, as 9-point or 27-point stencils, with projected sweeps."""
