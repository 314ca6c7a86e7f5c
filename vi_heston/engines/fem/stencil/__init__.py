"""The fast way on a tensor grid: the same forms and penalty, on nine-point stencils."""

from vi_heston.engines.kernel_cache import provide_kernel_cache

provide_kernel_cache()
