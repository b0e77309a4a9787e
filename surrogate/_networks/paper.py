"""The paper's network: stacked LSTMs, a linear layer and a LeakyReLU."""

from typing import Any, ClassVar

from surrogate._networks.base import Batch, Network
from surrogate._torch import Tensor, nn, torch

_LAYERS = 3


class PaperLSTM(Network):
    """Its inputs at each step are the strain, the descriptors and the averaged strain."""

    training_defaults: ClassVar[dict[str, Any]] = {
        "epochs": 40,
        "batch_size": 16,
        "learning_rate": 3e-3,
    }
    allows_bfloat16 = True
    input_mean: Tensor
    input_spread: Tensor
    stress_low: Tensor
    stress_span: Tensor

    def __init__(
        self, descriptors: int, units: int = 0, slope: float = 0.3, averaged_strain: bool = True
    ) -> None:
        super().__init__()
        units = units or (300 if descriptors == 7 else 250)
        self.options = {"units": units, "slope": slope, "averaged_strain": averaged_strain}
        inputs = 3 + descriptors + 3 * averaged_strain
        self.lstm = nn.LSTM(inputs, units, _LAYERS, batch_first=True)
        self.output = nn.Sequential(linear := nn.Linear(units, 3), nn.LeakyReLU(slope))
        self.register_buffer("input_mean", torch.zeros(inputs))
        self.register_buffer("input_spread", torch.ones(inputs))
        self.register_buffer("stress_low", torch.zeros(3))
        self.register_buffer("stress_span", torch.ones(3))
        with torch.no_grad():
            linear.bias.fill_(0.5)
            nn.init.normal_(self.lstm.get_parameter("weight_ih_l0"), std=0.5 * inputs**-0.5)
            for layer in range(_LAYERS):
                # Memories from one step to a whole path long (Tallec and Ollivier's chrono start).
                gates = self.lstm.get_parameter(f"bias_ih_l{layer}").view(4, units)
                gates[1] = 6 * torch.rand(units) ** 2 - 1.5
                gates[0] = -0.5 * gates[1]

    def inputs(self, strain: Tensor, descriptors: Tensor, averaged: Tensor) -> Tensor:
        parts = [strain, descriptors[:, None].expand(*strain.shape[:2], -1)]
        if self.options["averaged_strain"]:
            parts.append(averaged)
        return (torch.cat(parts, dim=2) - self.input_mean) / self.input_spread

    def path_inputs(self, strain: Tensor, descriptors: Tensor) -> Tensor:
        steps = torch.arange(strain.shape[1], device=strain.device).clamp(min=1)
        return self.inputs(strain, descriptors, strain.cumsum(1) / steps[:, None])

    def stress(self, hidden: Tensor) -> Tensor:
        with torch.autocast(hidden.device.type, enabled=False):  # bfloat16 has only 3 digits
            return self.stress_low + self.stress_span * self.output(
                hidden.to(self.stress_low.dtype)
            )

    def calibrate(self, data: Batch) -> None:
        inputs = self.path_inputs(data.strain, data.descriptors).flatten(0, 1)
        self.input_mean, self.input_spread = inputs.mean(0), _nonzero(inputs.std(0))
        self.stress_low = data.stress.amin((0, 1))
        self.stress_span = _nonzero(data.stress.amax((0, 1)) - self.stress_low)

    def forward(self, strain: Tensor, descriptors: Tensor, stiffness: Tensor) -> Tensor:
        return self.stress(self.lstm(self.path_inputs(strain, descriptors))[0])

    def loss(self, predicted: Tensor, batch: Batch) -> Tensor:
        misfit = (predicted - batch.stress).abs() / self.stress_span
        return (misfit * batch.counted).sum() / (3 * batch.counted.sum())

    def start_from(self, other: Network) -> None:
        """The first units are shared. Any further ones start with no say in the answer."""
        units, known = self.options["units"], other.options["units"]
        shared, mine = min(units, known), self.state_dict()
        for name, theirs in other.state_dict().items():
            target = mine[name]
            if name.startswith("lstm."):
                target = target.view(4, units, -1)[:, :shared]
                theirs = theirs.view(4, known, -1)[:, :shared]
            if "weight" in name and name != "lstm.weight_ih_l0":
                target, theirs = target.zero_()[..., :shared], theirs[..., :shared]
            target.copy_(theirs)


def _nonzero(spread: Tensor) -> Tensor:
    return torch.where(spread > 0, spread, 1.0)
