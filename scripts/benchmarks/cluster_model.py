"""The model of docs/parallel.md: a time step's efficiency on a cluster, in the layout that the solver chooses."""

from math import log2, prod

from vi_heston.engines.fem.mesh.process_grid import ghost_width, process_grid, swept_nodes

LATENCY = 2e-6
BYTES_PER_SECOND = 10e9
CYCLES = 4
LEVELS = 7
# A level exchanges its ghosts this often in a cycle, in single precision.
EXCHANGES = 3
# For each grid: the serial seconds per unknown and step, and the growth of the sweeps from 1 rank to 16.
GRIDS = {(20_001, 5_001): (0.28e-6, 1.06), (1_601, 401, 161): (0.45e-6, 1.15)}


def efficiency(nodes: tuple[int, ...], ranks: int, seconds: float, growth: float) -> float:
    layout = process_grid(nodes, ranks, may_split_spot=True)
    own = [-(-count // part) for count, part in zip(nodes, layout, strict=True)]
    width = ghost_width(nodes, layout)
    ghosts = prod(count + 2 * width * (part > 1) for count, part in zip(own, layout, strict=True)) - prod(own)
    neighbours = 3 ** sum(part > 1 for part in layout) - 1
    # The coarse levels together send as much as the finest.
    exchange = LEVELS * neighbours * LATENCY + 2 * 4 * ghosts / BYTES_PER_SECOND
    messages = CYCLES * (2 * LATENCY * log2(ranks) + EXCHANGES * exchange)
    return seconds * prod(nodes) / ranks / (growth * (seconds * swept_nodes(nodes, layout) + messages))


if __name__ == "__main__":
    print("| nodes | 64 ranks | 256 ranks | 1,000 ranks |\n" + "| --- " * 4 + "|")
    for grid, measured in GRIDS.items():
        cells = [f"{efficiency(grid, ranks, *measured):.0%}" for ranks in (64, 256, 1000)]
        print("| " + " | ".join([" x ".join(f"{count:,}" for count in grid), *cells]) + " |")
