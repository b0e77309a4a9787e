"""A return-map network, after Maia, Rocha, Kerfriden and van der Meer's PRNN.

Learned maps G_k feed the strain to return-map blocks with plastic strains c_k:

    stress = C strain - sum_k G_k^T c_k

The maps are scaled so that C - sum_k G_k^T G_k stays positive definite. The network is thus exactly
elastic at first, and its tangent is symmetric and positive definite whatever its weights.
"""

import math
from typing import Any, ClassVar, NamedTuple

from surrogate._networks.base import Batch, Network
from surrogate._networks.scan import Scan
from surrogate._torch import Tensor, nn, torch

CODE_WIDTH = 96


class Member(NamedTuple):
    """The weights for each material of a batch. Inside, strain is `root` strain, in which the
    elastic stiffness is the identity, and stress is `root`^T times the inner one, times a scale."""

    root: Tensor  # [batch, components, components]
    maps: Tensor  # [batch, cells * blocks, components], cell after cell
    law: Tensor
    code: Tensor  # [batch, width]: what the descriptors say


class ReturnMapNetwork(Network):
    """`units` is the number of blocks. With descriptors, a small network gives their weights."""

    training_defaults: ClassVar[dict[str, Any]] = {
        "updates": 8000,
        "batch_size": 32,
        "learning_rate": 0.01,
    }
    feature_mean: Tensor
    feature_spread: Tensor
    energy_scale: Tensor
    stiffness_change: Tensor

    def __init__(
        self, descriptors: int, units: int = 32, learns_stiffness: bool = False, components: int = 3
    ) -> None:
        super().__init__()
        self.options = {"units": units, "learns_stiffness": learns_stiffness}
        self.options |= {"components": components} if components != 3 else {}
        # In 3D, a block stays elastic in one direction, as a metal does under pressure.
        self.blocks, self.cells, self.components = units, min(components, 5), components
        levels = torch.linspace(math.log(0.03), math.log(0.7), units)
        scalars = torch.stack(
            [levels, levels + 0.4, *torch.tensor([[-2.0], [-3.5], [0.0]]).expand(3, units)]
        )
        maps = torch.randn(self.cells * units * components).view(-1, components) * 0.5
        start = [
            maps.flatten(),
            scalars.flatten(),
            torch.eye(components).flatten() * 0.3 * units**0.5,
        ]
        self.weights = nn.Parameter(torch.cat(start))
        self.stiffness_change = nn.Parameter(
            torch.zeros(components, components), requires_grad=learns_stiffness
        )
        features = descriptors and descriptors + 6
        self.register_buffer("feature_mean", torch.zeros(features))
        self.register_buffer("feature_spread", torch.ones(features))
        self.register_buffer("energy_scale", torch.ones(()))
        if features:
            self.encoder = nn.Sequential()
            for inputs in (features, CODE_WIDTH, CODE_WIDTH):
                self.encoder.extend([nn.Linear(inputs, CODE_WIDTH), nn.SiLU()])
            self.variation = nn.Linear(CODE_WIDTH, len(self.weights), bias=False)
            nn.init.zeros_(self.variation.weight)

    @staticmethod
    def _features(descriptors: Tensor, stiffness: Tensor) -> Tensor:
        """The stiffness tells much that the descriptors hide, such as a thin ligament."""
        diagonal = stiffness.diagonal(dim1=1, dim2=2)
        coupling = stiffness[:, 0, 1:2] / diagonal[:, 1:2]
        return torch.cat([descriptors, diagonal.log(), 1 / diagonal[:, 1:], coupling], dim=1)

    def calibrate(self, data: Batch) -> None:
        energy = ((data.strain @ data.stiffness) * data.strain).sum(2).amax(1)
        self.energy_scale = energy.sqrt().median()
        if len(self.feature_mean):
            features = self._features(data.descriptors, data.stiffness)
            self.feature_mean, self.feature_spread = (
                features.mean(0),
                features.std(0, correction=0) + 1e-6,
            )

    def member(self, descriptors: Tensor, stiffness: Tensor) -> Member:
        batch, blocks, size = len(stiffness), self.blocks, self.components
        weights, code = self.weights.expand(batch, -1), stiffness.new_zeros(batch, CODE_WIDTH)
        if len(self.feature_mean):
            code = self.encoder(
                (self._features(descriptors, stiffness) - self.feature_mean) / self.feature_spread
            )
            weights = weights + 0.3 * self.variation(code)
        maps, scalars, spring = weights.split(
            [self.cells * blocks * size, 5 * blocks, size**2], dim=1
        )
        stacked = torch.cat([maps, spring], dim=1).view(batch, -1, size)
        factor = torch.linalg.cholesky(stacked.mT @ stacked)
        maps = torch.linalg.solve_triangular(factor.mT, stacked[:, :-size], upper=True, left=False)
        reach = maps.square().view(batch, -1, blocks, size).sum((1, 3)).sqrt()
        radius, hardening, metric = scalars.view(batch, 5, blocks).split([2, 2, 1], dim=1)
        law = torch.cat(
            [radius.exp() * reach[:, None], hardening.exp(), 0.6 * metric.tanh().exp()], dim=1
        )
        root = torch.linalg.cholesky(stiffness).mT / self.energy_scale
        if self.options["learns_stiffness"]:
            root = torch.linalg.matrix_exp(0.1 * self.stiffness_change) @ root
        return Member(root, maps, law, code)

    def output_gates(self, clock: Tensor, code: Tensor) -> Tensor | None:
        """A factor on each block's cells, from the clocks [batch, rows, blocks]; None for none."""
        return None

    def forward(self, strain: Tensor, descriptors: Tensor, stiffness: Tensor) -> Tensor:
        member = self.member(descriptors, stiffness)
        inner = strain @ member.root.mT
        candidates = (inner @ member.maps.mT).unflatten(2, (self.cells, self.blocks))
        hidden, clock = Scan.apply(candidates, member.law).split([self.cells, 1], dim=2)
        if (gates := self.output_gates(clock[:, :, 0], member.code)) is not None:
            hidden = hidden * gates[:, :, None]
        return (inner - hidden.flatten(2) @ member.maps) @ member.root * self.energy_scale**2

    def loss(self, predicted: Tensor, batch: Batch) -> Tensor:
        """The path error in the complementary energy norm, in which soft directions count too."""
        weight = torch.linalg.inv(torch.linalg.cholesky(batch.stiffness)).mT
        misfit, truth = (
            ((x * batch.counted) @ weight).norm(dim=(1, 2))
            for x in (predicted - batch.stress, batch.stress)
        )
        return (misfit / truth.clamp(min=1e-6 * self.energy_scale)).mean()
