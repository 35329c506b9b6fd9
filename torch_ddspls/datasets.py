"""Simulated data with a known answer."""

from ._ddspls.simulation import make_latent

__all__ = ["make_latent"]
