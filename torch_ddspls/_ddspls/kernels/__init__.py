"""The fast sweep: R² and Q² of one more component, for b resamples at L thresholds at once.

Nothing here changes what is chosen. The table "Axes and symbols" in docs/architecture.md defines
b, L, q, p, n, M, S, u and v. N counts matrices, one for each pair of a resample and a threshold.

`budget` sizes a batch of resamples, and `state` holds it. `sweep` asks `screening` what passes each
threshold, and gets the scores from `dense` (on `submatrices`) or `sparse` (on `entries`). Both get
v from `eigen`, by `powers` or `lanczos`, to an `accuracy`. `state` turns scores into statistics.
"""
