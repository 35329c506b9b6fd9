"""The `nn.Module` that holds a result, and saves it."""
