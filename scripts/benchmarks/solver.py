"""Time the sparse solver on simulated patterns.

    python scripts/benchmarks/solver.py [CASE ...] [--threads N] [--device cuda]

Times are the least of several runs. "Share" is the useful arithmetic of a factorization and a selected inverse (three
times `Solver.flops`) per second, over the rate of a dense float64 product in the same run. The last column counts
the torch operations of one factorization in the batches that a GPU takes.
"""

import argparse
import time

import numpy as np
import scipy.sparse as sp
import torch
from scipy.spatial import Delaunay
from torch.utils._python_dispatch import TorchDispatchMode

from spatiotorch.linalg import Pattern, Solver, warm_up


def laplacian(size, rows, cols):
    edges = sp.csr_array((np.ones(len(rows)), (rows, cols)), shape=(size, size))
    edges = ((edges + edges.T) > 0).astype(float)
    return sp.diags_array(edges.sum(1) + 0.3) - edges


def mesh(vertices):
    """The triangles of a jittered lattice, and a precision with the pattern of a Matérn field on them."""
    points = np.stack(np.divmod(np.arange(vertices), int(vertices**0.5)), axis=1)
    points = points + 0.7 * np.random.default_rng(0).random((vertices, 2))
    triangles = Delaunay(points).simplices
    triangles = triangles[np.ptp(points[triangles], axis=1).max(1) < 3]
    operator = laplacian(vertices, triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    return triangles, operator @ operator


def linked(times):
    return laplacian(times, np.arange(1, times), np.arange(times - 1))


def survey(vertices, years, hauls, static=1, correlated=False):
    """Static fields and a field for each year, joined by hauls at random in the inner triangles."""
    triangles, field = mesh(vertices)
    inner = triangles[np.argsort(abs(triangles.mean(1) - vertices / 2))[: len(triangles) * 2 // 3]]
    generator = np.random.default_rng(1)
    corners, year = generator.choice(inner, hauls), generator.integers(years, size=(hauls, 1))
    cols = np.hstack([corners + vertices * block for block in (*range(static), static + year)])
    rows = np.repeat(np.arange(hauls), cols.shape[1])
    seen = sp.csr_array((np.full(cols.size, 1 / 3), (rows, cols.ravel())), shape=(hauls, vertices * (static + years)))
    yearly = sp.kron(linked(years) if correlated else sp.eye_array(years), field, format="csr")
    return sp.block_diag([field] * static + [yearly]) + seen.T @ seen


def phylogeny(nodes, traits):
    generator, tips, parents = np.random.default_rng(0), [0], []
    while len(parents) < nodes - 1:
        parents += [tips.pop(generator.integers(len(tips)))] * 2
        tips += [len(parents) - 1, len(parents)]
    return sp.kron(np.eye(traits) + 0.2, laplacian(nodes, np.arange(1, nodes), parents), format="csr")


CASES = {
    "independent_years": lambda: survey(205, 9, 2100),
    "linked_years": lambda: survey(205, 15, 2100, correlated=True),
    "many_years": lambda: survey(131, 38, 14_000),
    "local_trend": lambda: survey(581, 16, 10_000, static=2),
    "community": lambda: sp.kron(sp.kron(linked(40), np.eye(4) + 0.2), mesh(33)[1], format="csr"),
    "phylogeny": lambda: phylogeny(11_821, 3),
    "large_mesh": lambda: mesh(50_000)[1],
}


class Operations(TorchDispatchMode):
    """Counts the torch operations that compute. Views do not."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def operations(pattern, values):
    solver = Solver(pattern, batched=True)
    solver.factor(values)
    with Operations() as counter:
        solver.factor(values)
    return counter.count


def seconds(call, device):
    # With one thread, CPU time is immune to other work on the machine.
    clock = time.process_time if device.type == "cpu" and torch.get_num_threads() == 1 else time.perf_counter
    times = []
    while len(times) < 2 or sum(times) < 0.3:
        start = clock()
        call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(clock() - start)
    return min(times)


def measure(matrix, device, dense_rate):
    lower = sp.tril(matrix).tocoo()
    pattern = Pattern(matrix.shape[0], lower.row, lower.col)
    on_host = torch.from_numpy(np.bincount(pattern.locate(lower.row, lower.col), lower.data, pattern.nnz))
    values, solver = on_host.to(device), Solver(pattern)
    factor, b = solver.factor(values), values.new_ones(pattern.size)
    torch.testing.assert_close(pattern.matvec(values, factor.solve(b)), b)
    first, factoring, inverting, solving = (
        seconds(call, device)
        for call in (
            lambda: Solver(pattern).factor(values),
            lambda: solver.factor(values),
            factor.selected_inverse,
            lambda: factor.solve(b),
        )
    )
    return [
        f"{pattern.size:,}",
        *(f"{1e3 * duration:.1f}" for duration in (first - factoring, factoring, inverting, solving)),
        f"{solver.memory / 1e6:.0f}",
        f"{3 * solver.flops / (factoring + inverting) / dense_rate:.1%}",
        f"{operations(pattern, on_host):,}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--device", type=torch.device, default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    torch.set_num_threads(arguments.threads)
    warm_up()
    square = torch.ones(1000, 1000, dtype=torch.float64, device=arguments.device)
    dense_rate = 2e9 / seconds(lambda: square @ square, arguments.device)
    print(f"Dense float64 product: {dense_rate / 1e9:.1f} Gflop/s\n")
    print("| Case | Rows | Analysis ms | Factor ms | Inverse ms | Solve ms | MB | Share | Batched |")
    print("| --- |" + " ---: |" * 8)
    for name in arguments.cases or CASES:
        print("|", " | ".join([name, *measure(CASES[name](), arguments.device, dense_rate)]), "|", flush=True)


if __name__ == "__main__":
    main()
