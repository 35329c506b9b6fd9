"""Draw the plots of docs/tutorial.md, which calibrates glucose on 21 mid-infrared spectra.

Writes coefficients.png, path.png and outliers.png to the current folder. The data ship with the
chemotools package (the "examples" extra), and are from doi 10.1002/bit.27586.
"""

import pandas as pd
from chemotools.datasets import load_fermentation_test, load_fermentation_train
from scipy.signal import savgol_filter

from torch_ddspls import DDSPLS


def prepare(spectra):
    """A smoothed first derivative less its mean, which removes a straight baseline."""
    band = spectra.loc[:, 950:1500]
    slope = savgol_filter(band, 15, 2, deriv=1)
    return pd.DataFrame(slope - slope.mean(1, keepdims=True), band.index, band.columns)


spectra, reference = load_fermentation_train()
model = DDSPLS(criterion="predict", scale=False, random_state=0)
print(model.fit(prepare(spectra), reference["glucose"]).summary())

online, hplc = load_fermentation_test()
nearest = (hplc["time"] * 3600 / 75).round().astype(int)  # a spectrum every 75 seconds

model.plot("coefficients").savefig("coefficients.png", dpi=90)
model.plot("path").savefig("path.png", dpi=90)
model.plot("outliers", X=prepare(online.iloc[nearest])).savefig("outliers.png", dpi=90)
