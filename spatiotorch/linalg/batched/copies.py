"""A plan for several matrices on one pattern, and a plan on a device.

Each region of memory is repeated where it lies: that from `start` to `stop` goes from copies · start to copies · stop.
A group then has the fronts of all matrices, one matrix after another, and takes no more calls than it did for one.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatiotorch.linalg.batched.plan import Group, Panel, Plan


def repeated(plan: Plan, copies: int) -> Plan:
    """Its values and vectors are those of the matrices, one after another."""
    number = torch.arange(copies)
    panels = [panel for group in plan.groups for panel in group.panels]
    blocks = torch.tensor([[group.block.start, group.block.stop] for group in plan.groups])

    def scaled(region: slice) -> slice:
        return slice(copies * region.start, copies * region.stop)

    def moved(places: Tensor, start: Tensor, stop: Tensor) -> Tensor:
        return (places + start * (copies - 1) + number.view(-1, *[1] * places.ndim) * (stop - start)).flatten(0, 1)

    def among(borders: list[int]) -> Callable[[Tensor], Tensor]:
        def move(places: Tensor) -> Tensor:
            region = torch.from_numpy(np.searchsorted(borders, places.numpy(), side="right"))
            return moved(places, ends[region - 1], ends[region])

        ends = torch.tensor(borders)
        return move

    one_vector = [*(panel.slots.start for panel in panels), panels[-1].slots.stop]
    in_vectors = among([*one_vector, *(plan.slots + slot for slot in one_vector), 2 * plan.slots])

    def of_panel(panel: Panel) -> Panel:
        rows = in_vectors(panel.forward), in_vectors(panel.backward)
        return Panel(panel.start, panel.stop, scaled(panel.stored), scaled(panel.slots), *rows)

    def of_group(group: Group, block: Tensor) -> Group:
        return replace(
            group,
            count=copies * group.count,
            block=scaled(group.block),
            opens=list(map(scaled, group.opens)),
            entries=scaled(group.entries),
            targets=moved(group.targets, *block),
            parent_rows=moved(group.parent_rows, *blocks[group.parent_group].unbind(-1)),
            parent_cols=group.parent_cols.repeat(copies, 1),
            panels=list(map(of_panel, group.panels)),
        )

    result = copy.copy(plan)
    result.groups = list(map(of_group, plan.groups, blocks))
    # Each matrix's values are followed by the 1 of the padded pivots.
    firsts = (len(plan.positions) + 1) * number[:, None]
    result.sources = torch.cat([(plan.sources[group.entries] + firsts).view(-1) for group in plan.groups])
    result.positions = among([*(group.entries.start for group in plan.groups), len(plan.sources)])(plan.positions)
    result.diagonal = among([*(panel.stored.start for panel in panels), plan.stored])(plan.diagonal)
    result.slot_of_row, result.copies = in_vectors(plan.slot_of_row), copies
    for name in ("size", "slots", "stored", "workspace"):
        setattr(result, name, copies * getattr(plan, name))
    return result


def on_device(plan: Plan, device: torch.device) -> Plan:
    """All indices go in one upload."""
    indices: list[Tensor] = []

    def note(index: Tensor) -> Tensor:
        indices.append(index)
        return index

    _with_indices(plan, note)
    uploaded = torch.cat([index.reshape(-1) for index in indices]).to(device)
    parts = iter(uploaded.split([index.numel() for index in indices]))
    result = _with_indices(plan, lambda index: next(parts).view(index.shape))
    result.device = device
    return result


def _with_indices(plan: Plan, change: Callable[[Tensor], Tensor]) -> Plan:
    def changed(owner: object, *names: str) -> dict[str, Any]:
        return {name: change(getattr(owner, name)) for name in names}

    result = copy.copy(plan)
    vars(result).update(changed(plan, "sources", "positions", "slot_of_row", "diagonal"))
    result.groups = [
        replace(
            group,
            panels=[replace(panel, **changed(panel, "forward", "backward")) for panel in group.panels],
            **changed(group, "targets", "parent_rows", "parent_cols"),
        )
        for group in plan.groups
    ]
    return result
