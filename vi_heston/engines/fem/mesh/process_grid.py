"""How many ranks work on a tensor grid, and how they split each axis."""

from collections.abc import Iterator, Sequence
from math import prod

# A rank needs this many nodes along an axis that is split: one to sweep beside its neighbour's, and one to read.
_FEWEST_NODES = 2
# A rank holds a layer of ghosts for each so many of its own nodes along a split axis, up to a limit by dimension.
# It sweeps all but the last layer, so that a seam hardly slows the iteration.
_NODES_PER_GHOST = 2
_MOST_GHOSTS = {2: 4, 3: 3}
# A box in three dimensions that is split along several axes has too large a surface for more layers than this.
_MOST_GHOSTS_OF_BOX = 2
_FEWEST_SPOTS = 64


def ghost_width(nodes: Sequence[int], ranks: Sequence[int]) -> int:
    """Return how many layers of ghosts surround each rank's nodes."""
    parts = [count // own for count, own in zip(nodes, ranks, strict=True) if own > 1]
    most = _MOST_GHOSTS_OF_BOX if len(nodes) == 3 and len(parts) > 1 else _MOST_GHOSTS[len(nodes)]
    return min(max(min(parts) // _NODES_PER_GHOST, _FEWEST_NODES), most) if parts else 1


def _factorizations(ranks: int, most: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if not most:
        yield from [()] * (ranks == 1)
        return
    for first in range(1, min(ranks, most[0]) + 1):
        if ranks % first == 0:
            yield from ((first, *rest) for rest in _factorizations(ranks // first, most[1:]))


def swept_nodes(nodes: Sequence[int], ranks: Sequence[int]) -> int:
    """Count the nodes that the busiest rank sweeps."""
    overlap = ghost_width(nodes, ranks) - 1
    return prod(-(-count // own) + overlap * min(own - 1, 2) for count, own in zip(nodes, ranks, strict=True))


def process_grid(nodes: Sequence[int], most_ranks: int, may_split_spot: bool) -> tuple[int, ...]:
    """Return the ranks along each axis, for as many of `most_ranks` as the grid can keep at work.

    The spot is split only if the factors cannot take that many: the price diffuses fastest along it, and a sweep
    solves exactly along it only within one rank. Each rank also stores at least one whole line in spot.
    """
    most = [max(nodes[0] // _FEWEST_SPOTS, 1) if may_split_spot else 1]
    most += [max(count // _FEWEST_NODES, 1) for count in nodes[1:]]
    counts = range(min(most_ranks, prod(nodes[1:])), 0, -1)
    choices = next(filter(None, (list(_factorizations(ranks, most)) for ranks in counts)))
    # Of equal choices, the one that splits the variance most keeps stored lines on their own rank.
    return min(choices, key=lambda choice: (choice[0], swept_nodes(nodes, choice), -choice[1]))
