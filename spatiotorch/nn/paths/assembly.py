"""Sums of Kronecker products on fixed structures. All the arithmetic is done axis by axis, on the small factors.

A matrix Σ_k ⊗_a A[k, a] is held as one tensor for each axis, of shape (..., nnz_a), whose leading dimensions count the
summands and broadcast. With I - P = Σ_k ⊗_a A[k, a] and V⁻¹ = Σ_r ⊗_a W[r, a],

    (I - P)ᵀ V⁻¹ (I - P) = Σ_rkl ⊗_a A[k, a]ᵀ W[r, a] A[l, a].
"""

import math
from collections.abc import Mapping, Sequence
from typing import final

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.linalg import Pattern, require_memory
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.structure import Arrays, Product, Structure, take
from spatiotorch.nn.paths.operators import Elementary, Summand
from spatiotorch.nn.precisions.base import Precision

_CPU = torch.device("cpu")
_BYTES_PER_ENTRY = 50


@final
class Expansion(Constant):
    """The entries of the whole matrix from its factors. `masks` are factors that are positive where any can be."""

    def __init__(self, structures: Sequence[Structure], masks: Sequence[Tensor], *, lower: bool) -> None:
        super().__init__()
        size = math.prod(structure.size for structure in structures)
        first = structures[0]
        kept = np.flatnonzero((first.rows >= first.cols) | (not lower))
        structures = [Structure(first.size, first.rows[kept], first.cols[kept]), *structures[1:]]
        require_memory(
            _BYTES_PER_ENTRY * math.prod(structure.nnz for structure in structures),
            f"Assembling the paths among {size:,} latent values",
            "Use fewer or shorter axes, and check each ordered axis for a stray value.",
            _CPU,
        )
        present = np.flatnonzero(_multiply_out([take(masks[0], torch.from_numpy(kept)), *masks[1:]]).numpy())
        rows = cols = np.zeros(len(present), dtype=np.int64)
        for structure, at in zip(structures, np.unravel_index(present, [s.nnz for s in structures]), strict=True):
            rows, cols = rows * structure.size + structure.rows[at], cols * structure.size + structure.cols[at]
        wanted = np.flatnonzero((rows >= cols) | (not lower))
        wanted = wanted[np.argsort(rows[wanted] * size + cols[wanted], kind="stable")]
        self.structure = Structure(size, rows[wanted], cols[wanted])
        self._indices = Arrays(kept, present[wanted])

    def __call__(self, factors: Sequence[Tensor]) -> Tensor:
        kept, positions = self._indices.on(factors[0].device)
        return _multiply_out([take(factors[0], kept), *factors[1:]]).index_select(0, positions)


def _multiply_out(factors: Sequence[Tensor]) -> Tensor:
    """The sum of the outer products of the factors, flattened."""
    *others, last = factors
    outer = others[0] if others else last.new_ones([1] * last.ndim)
    for factor in others[1:]:
        outer = (outer[..., :, None] * factor[..., None, :]).flatten(-2)
    for dim in range(last.ndim - 1):
        if outer.shape[dim] != last.shape[dim]:
            outer, last = outer.sum(dim, keepdim=True), last.sum(dim, keepdim=True)
    return (outer.flatten(0, -2).T @ last.flatten(0, -2)).reshape(-1)


@final
class KroneckerSum:
    """Σ_s weights[s] ⊗_a summands[s].factors[a]. Summands that differ along only one axis are added there first."""

    def __init__(self, axes: Mapping[str, Precision], summands: Sequence[Summand]) -> None:
        sizes = {name: axis.size for name, axis in axes.items()} or {"": 1}

        def groups(merged: str) -> list[int]:
            keys = [frozenset((a, op._key) for a, op in s.factors.items() if a != merged) for s in summands]
            numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
            return [numbers[key] for key in keys]

        merged = min(sizes, key=lambda name: (max(groups(name)), sizes[name]))
        group = groups(merged)
        leaders = [group.index(number) for number in range(max(group) + 1)]
        self.stacks: list[_Stack] = []
        for name, size in sizes.items():
            members = range(len(summands)) if name == merged else leaders
            operators = [(s, group[s], summands[s].factors.get(name)) for s in members]
            self.stacks.append(_Stack(axes.get(name), size, operators, weighted=name == merged))

    def factors(self, weights: Tensor) -> list[Tensor]:
        return [stack.values(weights) for stack in self.stacks]

    def expansion(self) -> Expansion:
        return Expansion([stack.structure for stack in self.stacks], [stack.mask for stack in self.stacks], lower=False)


@final
class _Stack:
    """One axis's factors, shape (groups, nnz), from operators listed with their summand and group."""

    def __init__(
        self, axis: Precision | None, size: int, operators: list[tuple[int, int, Elementary | None]], weighted: bool
    ) -> None:
        self.is_identity = not weighted and all(operator is None for _, _, operator in operators)
        operators = operators[:1] if self.is_identity else operators
        identity = sp.eye_array(size, format="coo")
        matrices = [identity if op is None or axis is None else op._entries(axis) for _, _, op in operators]
        counts = [matrix.nnz for matrix in matrices]
        rows, cols = (np.concatenate([matrix.coords[side] for matrix in matrices]) for side in (0, 1))
        self.structure, places = Structure.merging(size, rows, cols)
        summand, group = (np.repeat([operator[part] for operator in operators], counts) for part in (0, 1))
        self._shape = (max(number for _, number, _ in operators) + 1, self.structure.nnz)
        self._constants = Arrays(*(matrix.data for matrix in matrices))
        self._indices = Arrays(summand, group * self.structure.nnz + places)
        self._operators, self._weighted = [operator for _, _, operator in operators], weighted

    @property
    def mask(self) -> Tensor:
        used = np.bincount(self._indices.arrays[1], minlength=math.prod(self._shape)) > 0
        return torch.from_numpy(used.astype(np.float64)).view(self._shape)

    def values(self, weights: Tensor) -> Tensor:
        summand, places = self._indices.on(weights.device)
        estimated = [None if operator is None else operator._values() for operator in self._operators]
        parts = zip(estimated, self._constants.on(weights.device), strict=True)
        entries = torch.cat([constant if own is None else own for own, constant in parts])
        if self._weighted:
            entries = entries * weights.index_select(0, summand)
        return entries.new_zeros(math.prod(self._shape)).index_add(0, places, entries).view(self._shape)


@final
class Sandwich(Constant):
    """The lower triangle of Aᵀ W A, on `pattern`. W is symmetric and given by its factors' lower triangles.

    Without `outside`, A is the identity. `inside` is any value of W's factors, whose shapes say how they broadcast.
    """

    def __init__(self, patterns: Sequence[Pattern], inside: Sequence[Tensor], outside: KroneckerSum | None) -> None:
        super().__init__()
        self._steps: list[tuple[Arrays, tuple[Product, Product] | None]] = []
        structures = []
        for position, pattern in enumerate(patterns):
            below = np.flatnonzero(pattern.rows != pattern.cols)
            rows, cols = np.append(pattern.rows, pattern.cols[below]), np.append(pattern.cols, pattern.rows[below])
            structure, products = Structure(pattern.size, rows, cols), None
            if outside is not None and not (stack := outside.stacks[position]).is_identity:
                right = Product(structure, stack.structure)
                products = right, Product(stack.structure.T, right.structure)
                structure = products[1].structure
            self._steps.append((Arrays(np.append(np.arange(pattern.nnz), below)), products))
            structures.append(structure)
        ones = [torch.ones(factor.shape, dtype=torch.float64) for factor in inside]
        masks = self._along_axes(ones, [] if outside is None else [stack.mask for stack in outside.stacks])
        self._expansion = Expansion(structures, masks, lower=True)
        whole = self._expansion.structure
        self.pattern = Pattern(whole.size, whole.rows, whole.cols)

    def __call__(self, inside: Sequence[Tensor], outside: Sequence[Tensor] = ()) -> Tensor:
        return self._expansion(self._along_axes(inside, outside))

    def _along_axes(self, inside: Sequence[Tensor], outside: Sequence[Tensor]) -> list[Tensor]:
        factors = []
        for position, (both_triangles, products) in enumerate(self._steps):
            factor = take(inside[position], *both_triangles.on(inside[position].device))[:, None, None]
            if products is not None:
                factor = products[1](outside[position][None, :, None], products[0](factor, outside[position]))
            factors.append(factor)
        return factors
