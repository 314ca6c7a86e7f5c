"""The hybrid engines of the thesis, in numba. They share no discretization code with the finite elements."""
