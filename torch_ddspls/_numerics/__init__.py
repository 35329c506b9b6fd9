"""Weighted moments, the leading singular pair and deflation: tensors in, tensors out."""
