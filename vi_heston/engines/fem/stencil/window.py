"""How the kernels' arrays are laid out on one rank, and how ranks share the lines at their seams."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.engines.fem.stencil import kernels
from vi_heston.parallel import Comm

# Lines of its neighbours that a rank sweeps too, so that a seam hardly slows the iteration.
_OVERLAP = 3


class Window:
    """A strip's lines, those of the overlap, and a frame of one node. Arrays are flat, with `height` nodes a spot.

    Their order is the strip's, or its reverse if `backwards`. A strip may own no line.
    """

    def __init__(self, comm: Comm, strip: Strip, backwards: bool) -> None:
        self.comm, self.strip, self.backwards = comm, strip, backwards
        self.lines = self._lines(strip.rank)
        self.height = len(self.lines) + 2
        self.size = (strip.width + 2) * self.height
        self._way = -1 if backwards else 1
        first = strip.rows.start - self.lines.start + 1
        self._own = slice(1, -1), slice(first, first + len(strip.rows))

    def _lines(self, rank: int) -> range:
        cuts = self.strip.cuts
        return range(max(cuts[rank] - _OVERLAP, 0), min(cuts[rank + 1] + _OVERLAP, cuts[-1]))

    def blank(self, dtype: type = np.float64) -> Array:
        return np.zeros(self.size, dtype)

    def _as_strip(self, flat: Array) -> Array:
        return flat[..., :: self._way].reshape(*flat.shape[:-1], -1, self.height)

    @cached_property
    def places(self) -> Array:
        """Those of the owned nodes, in the strip's order."""
        return self._as_strip(np.arange(self.size))[self._own].flatten()

    def own(self, flat: Array) -> Array:
        return flat.take(self.places)

    def rising(self, flat: Array) -> Array:
        """A view [..., spot, line] of all but the frame, with both rising."""
        return self._as_strip(flat)[..., 1:-1, 1:-1][..., :: -1 if self.strip.falling else 1, :]

    @cached_property
    def layout(self) -> tuple[Array, Array]:
        """The places of `rising`'s nodes, and of a stencil's entries [i, j] towards rising spots and variances."""
        entries = np.arange(9)[:: self._way].reshape(3, 3)[:: -1 if self.strip.falling else 1]
        return self.rising(np.arange(self.size, dtype=np.uint32)).copy(), entries.copy()

    @cached_property
    def owned(self) -> Array:
        """1 at the owned nodes, and 0 elsewhere."""
        mask = self.blank(np.float32)
        mask[self.places] = 1
        return mask

    @cached_property
    def _messages(self) -> list[tuple[int, slice, slice]]:
        """For each neighbour, the places along a column of the lines to send and to receive."""
        cuts, rank, messages = self.strip.cuts, self.strip.rank, []

        def wanted(by: int, owner: int) -> slice:
            lines, shift = self._lines(by), 1 - self.lines.start
            start, stop = max(lines.start - 1, cuts[owner]), min(lines.stop + 1, cuts[owner + 1])
            return slice(start + shift, stop + shift) if start < stop else slice(0, 0)

        for other in range(self.comm.size):
            sent, received = wanted(other, rank), wanted(rank, other)
            if other != rank and (sent.stop or received.stop):
                messages.append((other, sent, received))
        return messages

    def share(self, *arrays: Array) -> None:
        """Fill the overlap and the frame from the ranks that own them. Every rank has to call this."""
        if not self._messages:
            return
        views, requests, parcels = [self._as_strip(flat) for flat in arrays], [], []
        for other, sent, received in self._messages:
            outgoing, incoming = (np.array([view[:, part] for view in views]) for part in (sent, received))
            requests += [self.comm.Irecv(incoming, other), self.comm.Isend(outgoing, other)]
            parcels.append((received, incoming, outgoing))
        MPI.Request.Waitall(requests)
        for received, incoming, _ in parcels:
            for view, lines in zip(views, incoming, strict=True):
                view[:, received] = lines

    def put(self, values: Array, flat: Array) -> Array:
        """Write the strip's values into `flat`, and share them."""
        kernels.scatter(values, self.places, flat)
        self.share(flat)
        return flat
