"""Finding a family's parameters from measured curves, and how well the curves determine them."""
