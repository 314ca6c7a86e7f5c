"""How the stencil backend's loops are compiled."""

from numba import njit

from vi_heston.engines.kernel_cache import cached_njit

kernel = cached_njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"}, _nrt=False)
"""For loops that allocate nothing. Without numba's reference counts, a view of an array costs next to nothing."""
ordered_kernel = cached_njit(nogil=True, error_model="numpy", fastmath={"contract", "nsz"}, _nrt=False)
"""The same for recurrences, whose sums are written in the order that keeps the wait for the last node short."""
allocating_kernel = cached_njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
inlined = njit(inline="always")
"""For a kernel's parts. Called in earnest they would be optimized twice, and round differently once cached."""
