"""fe2's materials in other solvers: a DOLFINx script, or one that takes a UMAT."""
