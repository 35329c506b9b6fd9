"""Thin scikit-learn adapters: NumPy in, NumPy out, and the torch module in `module_`."""
