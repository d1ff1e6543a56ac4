"""The compiled passes over the fronts: to factor, to invert on the pattern, and to solve.

A front is a dense matrix of its pivots and then its boundary. Its pivots are eliminated a panel at a time. With the
rows of a panel written [A, B], after the updates from earlier panels, and C the rest of the front,

    A = L Lᵀ,   W = L⁻¹,   V = W B,   C ← C − Vᵀ V,   and the factor keeps P = [Wᵀ, −Wᵀ V].

P undoes the panel's elimination, so that all the rest is products:

    forward      [y₁; b₂] ← [0; b₂] + Pᵀ b₁
    backward     x₁ = P [y₁; x₂]
    inverse      Σ₁₂ = P₂ Σ₂₂,   Σ₁₁ = P [W; Σ₂₁]

Factoring uses upper triangles alone. Indices in inner loops are unsigned, which spares numba's test for negative ones.
"""

import numpy as np
from numpy import uint64

from spatiotorch.linalg.compiling import compiled, vectorised
from spatiotorch.linalg.cpu.plan import Indices
from spatiotorch.linalg.cpu.products import BLOCK, WIDE, move_block, multiply


@compiled
def _matrix(memory: np.ndarray, start: int, rows: int, cols: int) -> np.ndarray:
    return memory[start : start + rows * cols].reshape(rows, cols)


@compiled
def _panel(factor: np.ndarray, front: np.void, first: int) -> np.ndarray:
    """P of the panel that starts at this pivot."""
    earlier = first * front["rows"] - first * (first - front["panel"]) // 2
    return _matrix(
        factor, front["stored"] + earlier, min(front["panel"], front["pivots"] - first), front["rows"] - first
    )


@vectorised
def factorize(
    indices: Indices, steps: np.ndarray, is_trunk: bool, values: np.ndarray, work: np.ndarray, factor: np.ndarray
) -> float:
    """Eliminate the fronts `steps`, children first, and give their share of the log-determinant.

    A front that waits is eliminated by its thread, and added to its parent by the trunk.
    """
    logdet, room, columns = 0.0, np.empty(indices.widest**2), np.empty((2, indices.tallest), np.uint32)
    for step in steps:
        front = indices.fronts[step]
        m, k, at = front["rows"], front["pivots"], front["at"]
        if not (is_trunk and front["waits"]):
            if front["is_leaf"]:
                _clear(work, at, m)
            for entry in range(uint64(front["entries"]), uint64(front["entries_end"])):
                work[indices.targets[entry]] += values[indices.sources[entry]]
            logdet += _eliminate(_matrix(work, at, m, m), front, factor, room)
        if front["parent"] >= 0 and (is_trunk or not front["waits"]):
            parent, places = indices.fronts[front["parent"]], indices.in_parent[front["boundary"] :]
            if front["is_first_child"]:
                _clear(work, parent["at"], parent["rows"])
            blocks, singles = _runs(places[: front["length"]], columns)
            for i in range(front["length"]):
                own, target = uint64(at + (k + i) * m + k), uint64(parent["at"] + places[i] * parent["rows"])
                # What lies left of the diagonal is never read, so a block may reach over it.
                while len(blocks) and blocks[0] + BLOCK <= i:
                    blocks = blocks[1:]
                while len(singles) and singles[0] < i:
                    singles = singles[1:]
                for j in blocks:
                    move_block(work, target + places[j], own + j, True)
                for j in singles:
                    work[target + places[j]] += work[own + j]
    return logdet


@compiled
def _runs(places: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns of a boundary that start `BLOCK` neighbours in the parent's front, and those in no such block."""
    j = blocks = singles = 0
    while j < len(places):
        length = 1
        while length < BLOCK and j + length < len(places) and places[j + length] == places[j] + length:
            length += 1
        if length == BLOCK:
            room[0, blocks], blocks, j = j, blocks + 1, j + BLOCK
        else:
            room[1, singles], singles, j = j, singles + 1, j + 1
    return room[0, :blocks], room[1, :singles]


@vectorised
def _clear(work: np.ndarray, at: int, rows: int) -> None:
    """The upper triangle, and what the tiles on its diagonal cover besides."""
    for i in range(rows):
        for place in range(uint64(at + i * rows + max(0, i - WIDE)), uint64(at + (i + 1) * rows)):
            work[place] = 0.0


@vectorised
def _eliminate(matrix: np.ndarray, front: np.void, factor: np.ndarray, room: np.ndarray) -> float:
    """Leaves V in the pivots' rows, and the update for the parent in the rest."""
    logdet, k = 0.0, front["pivots"]
    for a in range(0, k, front["panel"]):
        kept = _panel(factor, front, a)
        width, columns = kept.shape
        b, inverse = a + width, _matrix(room, 0, width, width)
        multiply(matrix[a:b, a:], matrix[:a, a:b].T, matrix[:a, a:], -1.0, True, False)
        for i in range(width):
            row, copy = matrix[a + i][a:], kept[i]
            for j in range(uint64(columns)):
                copy[j] = row[j]
        logdet += _invert_cholesky(kept, inverse)
        multiply(matrix[a:b, b:], inverse[:, :], kept[:, width:], 1.0, False, False)
        multiply(kept[:, width:], inverse[:, :].T, matrix[a:b, b:], -1.0, False, False)
    multiply(matrix[k:, k:], matrix[:k, k:].T, matrix[:k, k:], -1.0, True, True)
    return logdet


@vectorised
def _invert_cholesky(panel: np.ndarray, inverse: np.ndarray) -> float:
    """Give log det A for the panel's leading block A, put W in `inverse`, and Wᵀ in A's place.

    The row operations that make A triangular turn the identity into W. A pivot that is not positive gives NaN or -inf.
    """
    size, logdet = uint64(len(inverse)), 0.0
    inverse[:] = 0.0
    for p in range(size):
        pivot, inverse[p, p] = panel[p, p], 1.0
        logdet += np.log(pivot)
        for i in range(p + uint64(1), size):
            ratio = panel[p, i] / pivot
            for j in range(i, size):
                panel[i, j] -= ratio * panel[p, j]
            for j in range(p + uint64(1)):
                inverse[i, j] -= ratio * inverse[p, j]
        scale = 1 / np.sqrt(pivot)
        for j in range(p + uint64(1)):
            inverse[p, j] *= scale
    for i in range(size):
        for j in range(size):
            panel[i, j] = inverse[j, i]
    return logdet


@vectorised
def invert(
    indices: Indices, steps: np.ndarray, is_trunk: bool, factor: np.ndarray, work: np.ndarray, selected: np.ndarray
) -> None:
    """Takahashi's recurrence, parents first. Each front becomes the inverse on its rows, in both triangles."""
    room, columns = np.empty(indices.widest**2), np.empty((2, indices.tallest), np.uint32)
    for step in steps[::-1]:
        front = indices.fronts[step]
        m, k, at = front["rows"], front["pivots"], front["at"]
        if front["parent"] >= 0 and (is_trunk or not front["waits"]):
            parent, places = indices.fronts[front["parent"]], indices.in_parent[front["boundary"] :]
            # Padding takes the parent's corner. It meets only zeros of P.
            blocks, singles = _runs(places[: m - k], columns)
            for i in range(m - k):
                own, source = uint64(at + (k + i) * m + k), uint64(parent["at"] + places[i] * parent["rows"])
                for j in blocks:
                    move_block(work, own + j, source + places[j], False)
                for j in singles:
                    work[own + j] = work[source + places[j]]
        if is_trunk and front["waits"]:
            continue
        matrix = _matrix(work, at, m, m)
        for a in range((k - 1) // front["panel"] * front["panel"], -1, -front["panel"]):
            kept = _panel(factor, front, a)
            width = len(kept)
            b, corner = a + width, _matrix(room, 0, width, width)
            multiply(matrix[a:b, b:], kept[:, width:], matrix[b:, b:], 1.0, False, False)
            _transpose(matrix[a:b, a:b], kept[:, :width])
            _transpose(matrix[b:, a:b], matrix[a:b, b:])
            multiply(corner[:, :], kept[:, :], matrix[a:, a:b], 1.0, False, False)
            _transpose(matrix[a:b, a:b], corner[:, :])
        for entry in range(uint64(front["entries"]), uint64(front["entries_end"])):
            selected[indices.sources[entry]] = work[indices.targets[entry]]


@compiled
def _transpose(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(uint64(target.shape[0])):
        for j in range(uint64(target.shape[1])):
            target[i, j] = source[j, i]


@vectorised
def substitute_vector(indices: Indices, factor: np.ndarray, x: np.ndarray, forward: bool) -> None:
    """One of the two halves of a solve, in place. The last entry of `x` is a zero for the padding."""
    own, known, count = np.empty(indices.tallest), np.empty(indices.widest), len(indices.fronts)
    for step in range(count):
        front = indices.fronts[step if forward else count - 1 - step]
        m, panels = uint64(front["rows"]), (front["pivots"] - 1) // front["panel"] + 1
        rows = indices.rows[front["first_row"] :]
        for i in range(m):
            own[i] = x[rows[i]]
        for number in range(panels):
            a = front["panel"] * (number if forward else panels - 1 - number)
            kept, part = _panel(factor, front, a), own[a:]
            width, columns = uint64(kept.shape[0]), uint64(kept.shape[1])
            if forward:
                for i in range(width):
                    known[i], part[i] = part[i], 0.0
            # Four rows of P at a time, so that each pass over the vector does more.
            for i in range(0, kept.shape[0], 4):
                p, q, r, s = kept[i], kept[i + 1], kept[i + 2], kept[i + 3]
                if forward:
                    t, u, v, w = known[i], known[i + 1], known[i + 2], known[i + 3]
                    for j in range(uint64(i), columns):
                        part[j] += t * p[j] + u * q[j] + v * r[j] + w * s[j]
                else:
                    t = u = v = w = 0.0
                    for j in range(uint64(i), columns):
                        t, u, v, w = t + p[j] * part[j], u + q[j] * part[j], v + r[j] * part[j], w + s[j] * part[j]
                    part[i], part[i + 1], part[i + 2], part[i + 3] = t, u, v, w
        for i in range(m if forward else uint64(front["pivots"])):
            x[rows[i]] = own[i]
        x[-1] = 0.0


@vectorised
def substitute_matrix(indices: Indices, factor: np.ndarray, x: np.ndarray, forward: bool) -> None:
    """`substitute_vector` for each column of `x`."""
    count, columns = len(indices.fronts), x.shape[1]
    own, solved = np.empty((indices.tallest, columns)), np.empty((indices.widest, columns))
    for step in range(count):
        front = indices.fronts[step if forward else count - 1 - step]
        m, panels = front["rows"], (front["pivots"] - 1) // front["panel"] + 1
        rows = indices.rows[front["first_row"] :]
        for i in range(uint64(m)):
            for j in range(uint64(columns)):
                own[i, j] = x[rows[i], j]
        for number in range(panels):
            a = front["panel"] * (number if forward else panels - 1 - number)
            kept = _panel(factor, front, a)
            width = len(kept)
            b = a + width
            if forward:
                multiply(own[b:m, :], kept[:, width:].T, own[a:b, :], 1.0, True, False)
                multiply(solved[:width, :], kept[:, :width].T, own[a:b, :], 1.0, False, False)
            else:
                multiply(solved[:width, :], kept[:, :], own[a:m, :], 1.0, False, False)
            for i in range(uint64(width)):
                for j in range(uint64(columns)):
                    own[uint64(a) + i, j] = solved[i, j]
        for i in range(uint64(m if forward else front["pivots"])):
            for j in range(uint64(columns)):
                x[rows[i], j] = own[i, j]
        x[-1] = 0.0
