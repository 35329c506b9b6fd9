"""Calibrate glucose on 21 mid-infrared spectra, then follow a real fermentation with it.

The data ship with the chemotools package (the "examples" extra). They are from Cabaneros Lopez,
Udugama, Thomsen, Roslander, Junicke, Mauricio Iglesias and Gernaey, doi 10.1002/bit.27586.
"""

import matplotlib.pyplot as plt
import numpy as np
from chemotools.datasets import load_fermentation_test, load_fermentation_train
from scipy.signal import savgol_filter

from torch_ddspls import DDSPLS, PLS

HOURS_PER_SPECTRUM = 1.25 / 60  # this, the range and the filter follow the chemotools tutorial

spectra, reference = load_fermentation_train()
online, hplc = load_fermentation_test()
kept = (spectra.columns >= 950) & (spectra.columns <= 1500)
wavenumbers = spectra.columns[kept].to_numpy()
hours = HOURS_PER_SPECTRUM * np.arange(len(online))


def prepare(table):
    """A smoothed first derivative less its mean, which removes a straight baseline."""
    derivative = savgol_filter(table.to_numpy()[:, kept], 15, 2, deriv=1)
    return derivative - derivative.mean(1, keepdims=True)


X, X_online = prepare(spectra), prepare(online)
models = {
    'DDSPLS, "gap"': DDSPLS(random_state=0),
    'DDSPLS, "predict"': DDSPLS(criterion="predict", random_state=0),
    '"gap", unscaled': DDSPLS(scale=False, random_state=0),
    '"predict", unscaled': DDSPLS(criterion="predict", scale=False, random_state=0),
    "dense PLS": PLS(),
    "dense PLS, unscaled": PLS(scale=False),
}
colours = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
figure, (top, bottom) = plt.subplots(2, figsize=(9, 7), layout="constrained")
print(f"Error against {len(hplc)} HPLC values, in g/L; sd is what is left without the bias")
print(f"{'model':20}components  wavenumbers   RMSE    bias     sd")
for (name, model), colour in zip(models.items(), colours, strict=True):
    glucose = model.fit(X, reference["glucose"]).predict(X_online).numpy()
    # Each sample is compared with the spectra within ten minutes of it.
    near = [np.median(glucose[abs(hours - hour) <= 10 / 60]) for hour in hplc["time"]]
    errors = near - hplc["glucose"]
    print(
        f"{name:20}{model.n_components_:10}  {int((model.coef_ != 0).sum()):11}"
        f"{np.sqrt(np.mean(errors**2)):7.1f} {errors.mean():7.1f}{errors.std():7.1f}"
    )
    bottom.plot(hours, glucose, color=colour, linewidth=0.8, label=name)

selected = models['DDSPLS, "gap"'].x_support_.numpy()
top.plot(wavenumbers, spectra.to_numpy()[:, kept].T, color="0.5", linewidth=0.5)
top.vlines(
    wavenumbers[selected],
    *top.get_ylim(),
    color="#0072B2",
    alpha=0.35,
    label='selected by "gap"',
)
top.set(xlabel="Wavenumber (cm⁻¹)", ylabel="Absorbance", title="Calibration spectra")
top.legend(loc="upper left", bbox_to_anchor=(1, 1))
bottom.plot(hplc["time"], hplc["glucose"], "o", color="black", markersize=4, label="HPLC")
bottom.set(xlabel="Time (h)", ylabel="Glucose (g/L)", title="Fermentation")
bottom.legend(loc="upper left", bbox_to_anchor=(1, 1))
figure.savefig("fermentation.png")
print("The plot is in fermentation.png.")
