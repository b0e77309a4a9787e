"""Data sets as tensors, and the symmetries that give more data for free."""

from collections.abc import Sequence

import numpy as np

from surrogate._data.dataset import Dataset, counted_rows, pad
from surrogate._networks.base import Batch
from surrogate._torch import Tensor, torch


def as_batch(sets: Sequence[Dataset]) -> Batch:
    rows = max(data.strain.shape[1] for data in sets)
    parts = [
        (
            pad(data.strain, rows),
            pad(data.stress, rows),
            np.pad(counted_rows(data), [(0, 0), (0, rows - data.strain.shape[1])])[..., None],
            data.descriptors,
            data.elastic_stiffness,
        )
        for data in sets
    ]
    return Batch(
        *(torch.tensor(np.concatenate(p), dtype=torch.float32) for p in zip(*parts, strict=True))
    )


def shuffled_batches(data: Batch, size: int, generator: torch.Generator) -> list[Batch]:
    """Batches of paths of like length, each cut to its longest path."""
    length = data.counted.sum((1, 2)).long()
    order = torch.randperm(len(length), generator=generator)
    groups = order[length[order].argsort(stable=True)].split(size)
    batches = []
    for index in torch.randperm(len(groups), generator=generator).tolist():
        batch, rows = data.take(groups[index]), int(length[groups[index]].max())
        strain, stress, counted = (paths[:, :rows] for paths in batch[:3])
        batches.append(batch._replace(strain=strain, stress=stress, counted=counted))
    return batches


def mirrored(data: Batch, family: str, generator: torch.Generator) -> Batch:
    """Each sample under a random one of its family's symmetries."""
    if family not in ("j2", "layered"):
        return data

    def either(first: Tensor, second: Tensor) -> Tensor:
        heads = torch.rand(len(data.strain), *[1] * (first.ndim - 1), generator=generator) < 0.5
        return torch.where(heads, first, second)

    same = torch.eye(3)[None]
    # Both families are odd in strain, and equal their mirror image, which turns the shear round.
    change = either(same, -same) @ either(same, same * torch.tensor([1, 1, -1]))
    descriptors = data.descriptors
    if family == "j2":
        change = change @ either(same, same[:, [1, 0, 2]])
    else:
        fraction, thickness, location = descriptors.split([1, 3, 3], dim=1)
        upside_down = [fraction, thickness.flip(1), (1 - location - thickness).flip(1)]
        descriptors = either(descriptors, torch.cat(upside_down, dim=1))
    return data._replace(
        strain=data.strain @ change, stress=data.stress @ change, descriptors=descriptors
    )
