"""What a build sends between ranks, and the work that halos repeat. It counts, and times nothing.

    for n in 1 2 4 8; do mpirun -n $n python benchmarks/communication.py; done

Each run prints one row, for the random material at 512² with 64² coarse cells and two layers.
"""

import sys
from collections import Counter

import numpy as np

import speed_cases as cases
from dolfinx_slod._parallel.comm import traffic
from dolfinx_slod._patches import condensation

work = Counter(cells=0, flops=0)
merge, condense_cell = condensation.merge, condensation._condense_cell


def counting(halves, moves, size, rows, columns):
    work["flops"] += size * columns * (2 * rows - columns + 2 * size) + 2 * size**3 // 3
    return merge(halves, moves, size, rows, columns)


def counting_cells(problem):
    work["cells"] += 1
    return condense_cell(problem)


def main(n=512):
    condensation.merge, condensation._condense_cell = counting, counting_cells
    comm, problem = cases.COMM, cases.random_material(n)
    W = problem.multiscale((n // 8, n // 8), method="slod", oversampling=2).coarse_space
    built, index_map = W._system.construction, problem.V.dofmap.index_map
    nodes = np.concatenate([cell.dofs for cell in built.cells.values()]) // 2
    foreign = np.count_nonzero(
        (nodes < index_map.local_range[0]) | (nodes >= index_map.local_range[1])
    )
    own = len(built.assembly.layout.cells)
    figures = comm.gather(
        [own, len(built.cells) - own, traffic.bytes, traffic.rounds, 8 * foreign, *work.values()]
    )
    if comm.rank == 0:
        own, halo, sent, rounds, per_vector, condensed, flops = np.array(figures, dtype=float).T
        print(
            f"{comm.size} ranks | own cells {own.mean():.0f} (most {own.max():.0f}) | halo cells "
            f"{halo.mean():.0f} | sent {sent.mean() / 1e6:.1f} MB a rank, in {rounds[0]:.0f} rounds"
            f" | {per_vector.mean() / 1e3:.0f} kB a prolongation | all ranks condense "
            f"{condensed.sum():.0f} cells, and merge with {flops.sum() / 1e9:.1f} GFlop"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
