"""The fast way on a tensor grid: the same forms and penalty, on nine-point stencils."""
