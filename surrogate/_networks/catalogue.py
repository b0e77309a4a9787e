"""The networks, by the names that commands and model files use."""

import inspect
from typing import Any

from fe2 import InputError
from fe2.plugins import require_choice, require_count
from surrogate._networks.base import Network
from surrogate._networks.lstm import StrainLSTM
from surrogate._networks.paper import PaperLSTM
from surrogate._networks.return_map import ReturnMapNetwork
from surrogate._torch import as_tensors, own_defaults, torch
from surrogate._types import Arrays, Floats

NETWORKS: dict[str, type[Network]] = {
    "paper": PaperLSTM,
    "lstm": StrainLSTM,
    "return-map": ReturnMapNetwork,
}

_MOST_UNITS = 2048


def create_network(name: str, descriptors: int, options: dict[str, Any]) -> Network:
    require_choice("network", name, NETWORKS)
    for option in options.keys() - inspect.signature(NETWORKS[name]).parameters.keys():
        raise InputError(f"the network '{name}' has no option '{option}'")
    if "units" in options:
        require_count("units", options["units"], _MOST_UNITS)
    return NETWORKS[name](descriptors, **options)


@own_defaults()
def restore_network(about: dict[str, Any], weights: Arrays) -> Network:
    """A model's network, in double precision."""
    with torch.random.fork_rng(devices=[]):
        network = create_network(about["network"], len(about["descriptors"]), about["options"])
    network.double().load_state_dict(as_tensors(weights))
    return network.eval().requires_grad_(False)


def predict(network: Network, strain: Floats, descriptors: Floats, stiffness: Floats) -> Floats:
    """The stress along whole paths."""
    chunks = (torch.tensor(values).split(128) for values in (strain, descriptors, stiffness))
    return torch.cat(list(map(network, *chunks))).numpy()
