"""Supervised components for generalized linear, mixed and panel models."""
