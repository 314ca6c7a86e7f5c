"""The hybrid engines of the thesis, in numba. They share no discretization code with the finite elements."""

from vi_heston.engines.kernel_cache import provide_kernel_cache

provide_kernel_cache()
