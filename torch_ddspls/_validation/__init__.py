"""Outer validation of any supervised model: cross-validation and the permutation test."""
