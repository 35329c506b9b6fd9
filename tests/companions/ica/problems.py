import torch


def worked_example():
    """Kent's sine and triangle waves, and their two mixtures."""
    t = torch.arange(100, dtype=torch.float64)
    S = torch.stack([(t / 2).sin(), -(15 - (t % 30 - 15).abs()) / 5], 1)
    return S, S @ S.new_tensor([[-0.141, -0.301], [-0.293, 0.603]])


def mixtures(n=400, k=3, p=3, seed=0):
    """Uniform signals (n, k), and their mixtures (n, p) away from the origin."""
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    S = torch.rand(n, k, **draw)
    return S, S @ torch.randn(k, p, **draw) + torch.randn(p, **draw)
