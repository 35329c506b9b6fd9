"""What the reports of all model families share. Reports only read a fit.

| module | holds |
|---|---|
| `summary` | `Summary` and `Table`, for `model.summary()` |
| `weights` | `Weights`, for the `_weights` hook behind `model.export_weights(path)` |
| `canvas` | `draw` and `Canvas`, for `model.plot(kind, ax)` |
| `marks` | the palette, and plots of variables, curves, points, arrows and matrices |
| `lettering` | users' text as text, legends, and labels that avoid each other |
| `latent` | the tables of any `LatentModel` |
| `latent_plots` | its plots |

`canvas`, `marks`, `lettering` and `latent_plots` load matplotlib, and so does a family's own
`plots` module: import that inside the `plot` method.
"""
