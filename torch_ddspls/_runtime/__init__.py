"""How a fit runs: torch's modes, ranks, progress, warnings and safe writing."""
