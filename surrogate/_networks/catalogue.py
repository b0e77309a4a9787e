"""The networks, by the names that commands and model files use."""

import inspect
from typing import Any

from fe2 import InputError
from fe2.plugins import require_choice, require_count
from surrogate._networks.base import Network
from surrogate._networks.lstm import StrainLSTM
from surrogate._networks.paper import PaperLSTM
from surrogate._networks.return_map import ReturnMapNetwork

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
