"""How a fit runs: torch's modes, devices, ranks, progress, warnings and safe writing."""
