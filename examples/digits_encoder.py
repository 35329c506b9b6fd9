"""Train an encoder through the ddsPLS fit: its only loss is the out-of-bag error.

The data are the 8 × 8 digits of Alpaydin and Kaynak (UCI) that ship with scikit-learn.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_ddspls import DDSPLSClassifier, OOBLoss

images, labels = load_digits(return_X_y=True)
parts = train_test_split(images.astype("float32") / 16, labels, stratify=labels, random_state=0)
X, X_test, y, y_test = map(torch.from_numpy, parts)

torch.manual_seed(0)
encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 32))
loader = DataLoader(TensorDataset(X, y), batch_size=256, shuffle=True, drop_last=True)
lambdas = [0.1] * 9  # ten classes span nine directions


def accuracy(encoder):
    head = DDSPLSClassifier(lambdas).fit_loader(DataLoader(loader.dataset, 512), encoder)
    return head.score(encoder(X_test), y_test)


print(f"Held-out accuracy on pixels:          {accuracy(nn.Identity()):.3f}")
print(f"Held-out accuracy, untrained encoder: {accuracy(encoder):.3f}")

criterion, optimizer = OOBLoss(), torch.optim.Adam(encoder.parameters(), lr=0.003)
for _ in range(30):
    for batch, target in loader:
        loss = criterion(encoder(batch), target)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

print(f"Held-out accuracy, trained encoder:   {accuracy(encoder):.3f}")
