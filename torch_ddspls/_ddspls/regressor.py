"""The `DDSPLS` module."""

from typing import Any

from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.batches.loader import Batch
from .._results.held_out import interval
from .._results.latent import LatentResult
from .._results.scoring import score_values
from .model import SparseModel
from .results import SparseResult


class DDSPLS(SparseModel):
    """Data-driven sparse PLS: regression that selects variables in X and Y, and tunes itself.

    Each component soft-thresholds the correlations of X and Y. The thresholds and the number
    of components are chosen by bootstrap.

    Args:
        lambdas: Fit at these thresholds, one for each component, with no tuning.
        n_components: Always give this many score columns, and tune only the rest. Of given
            `lambdas`, only the first so many are used.
        max_components: The most components that a search builds.
        criterion: "gap", the authors' rule, takes the smallest R² − Q², and keeps whole bundles
            of related columns. "predict" gives the best model for prediction that this version
            can find, on few columns; its search may improve between releases. It uses five folds,
            refuses `ridge`, and has no use for `max_components`, `lambda_grid`, `lambda_floor`,
            `n_bootstrap` and the three `min_` options. "q2" takes the largest Q². "auto" tries
            "gap", "q2" and dense PLS. "prune" drops columns step by step under a ridge penalty.
        lambda_grid: A number of thresholds from 0 to the largest correlation, or their values.
        lambda_floor: The lowest threshold. "auto" is the noise floor, or none for given values
            of `lambda_grid`. 0 suits data with few columns.
        n_bootstrap: The number of resamples.
        min_q2: The mean Q² of its own that a component must exceed.
        min_built: The share of resamples in which a component must not be empty. Unless this
            is 0, "gap" also prefers thresholds at which it is empty in none.
        min_effect: For "gap" and "prune", the multiple of its standard deviation over resamples
            that the mean gain in Q² must exceed.
        max_features: For "predict" and "prune", the most columns that the model may use.
        ridge: The penalty α on the coefficients of standardized X, beside the mean squared error.
            It refits the Y loadings, and leaves the components as they are. None is 0, except
            that "prune" tunes it.
        scale: Divide the centred columns of X by their standard deviations; "auto" chooses out of
            bag. Without it, a threshold is a covariance with standardized Y, in the units of X.
        keep_signs: In a refit, give each score the sign that agrees with the earlier fit's.
        solver: "rows" resamples rows. "gram" resamples the moments of 32 buckets of rows, in a time
            that does not grow with them. "auto" takes those from 5,000 rows on, if they fit,
            except that "predict" then uses all rows that are in memory.
        decay: What `partial_fit` multiplies the weights of all earlier batches by.
        output: What `forward` returns: "predictions" or "scores".
        missing: "error"; "mean" to fill NaN in X with the training means; or "model" to fill it
            from the rest of its row, by a low-rank model of X. "model" also takes NaN in Y.
        random_state: A seed or a generator; None follows `torch.manual_seed`.
        max_memory: Bytes of working memory for tuning, beyond the data. None is 1 GiB, or on a
            GPU half its free memory.
        progress: Show a bar always, never, or (None) once a fit has run for two seconds.
        device: Where to compute; None for where X is.
        dtype: `torch.float32` or `torch.float64`; None for that of X.

    Attributes:
        n_components_: R, the number of components built. With none, the model predicts the mean.
        lambdas_: (R,) their thresholds; 0 for "predict" and "prune", which set none.
        ridge_, scale_: The penalty that was used, and whether X was scaled.
        coef_, intercept_: (q, p) and (q,), in raw units.
        x_support_, y_support_: (p,) and (q,), True for the selected variables.
        x_weights_, x_loadings_, x_rotations_: (p, R), for standardized X.
        y_weights_, y_loadings_: (q, R), for standardized Y.
        x_mean_, x_scale_, y_mean_, y_scale_: (p,) and (q,), the standardization.
        x_scores_: (n, R), of the training rows; after a stream or shards, of up to 2,000 of them.
        vip_: (p,) variable importance in projection.
        x_explained_variance_ratio_: (R,) the share of standardized X that each component removes.
        y_explained_variance_ratio_: (q, R) the share of each response that each one explains.
        q2_: (R,) the mean out-of-bag Q² after each component; None with `lambdas`.
        tuning_: A `Tuning` with all curves; None with `lambdas`.
        path_: A `SelectionPath`; None unless the criterion is "predict".
        pruning_: A `PruningCurve`; None unless the criterion is "prune".
        stability_: A `Stability` with selection frequencies and spreads; None with `lambdas`.
        n_features_in_: p.
        feature_names_in_, target_names_in_: The column names of frames, otherwise None.
        blocks_: After a fit on a dict, the slice of the p columns that each block has. Their
            names are then "block:column".

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(200, 1000, random_state=0)
        >>> model = DDSPLS(random_state=0).fit(X, Y)
        >>> model.n_components_, int(model.x_support_.sum()), model.y_support_.tolist()
        (2, 75, [True, True, False])
    """

    _saved_name = "DDSPLS"
    _target = "values"

    def fit(
        self,
        X: Data,
        Y: Data,
        *,
        sample_weight: Data = None,
        groups: Data = None,
        resamples: Data = None,
        process_group: Any = None,
        sharded: bool = False,
    ) -> "DDSPLS":
        """Tune and fit, and return the module. If this fails, an earlier fit stays whole.

        Args:
            X: (n, p): a tensor, array, nested list, or pandas or polars frame. Or a dict of such
                blocks of columns, which all other methods then take too, and match by key.
            Y: (n, q) or (n,).
            sample_weight: (n,). An integer weight counts as that many copies of the row, which
                are resampled together.
            groups: (n,) labels. Whole groups are resampled.
            resamples: (B, n) row indices, in place of random ones.
            process_group: Share the resamples between the ranks of this `torch.distributed`
                group. Each ends with the same model.
            sharded: Each rank holds its own rows, or none. Otherwise all hold the same data.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> subjects = [row // 2 for row in range(100)]
            >>> DDSPLS(random_state=0).fit(X, Y, groups=subjects).coef_.shape
            torch.Size([3, 120])
        """
        rows = {"sample_weight": sample_weight, "groups": groups, "resamples": resamples}
        self._fit(X, Y, **rows, process_group=process_group, sharded=sharded)
        return self

    def partial_fit(
        self,
        X: Data,
        Y: Data,
        refit: bool = True,
        *,
        sample_weight: Data = None,
        groups: Data = None,
        decay: float | None = None,
        process_group: Any = None,
        sharded: bool = False,
    ) -> "DDSPLS":
        """Add a batch X (m, p) and Y (m, q) or (m,) to the moments, and fit all rows so far.

        Scores keep their signs. A bad batch changes nothing. While the rows are too few for a fit,
        they are only gathered. `fit` forgets all batches.

        Args:
            refit: False only gathers, which is far quicker.
            decay: For this call, in place of the option.
            sample_weight, groups, process_group, sharded: As in `fit`. With `sharded`, a batch may
                be empty, and only a call that refits waits for the other ranks.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> model = DDSPLS([0.5]).partial_fit(X[:60], Y[:60]).partial_fit(X[60:], Y[60:])
            >>> model.coef_.allclose(DDSPLS([0.5]).fit(X, Y).coef_)
            True
        """
        batch = Batch(X, Y, {"sample_weight": sample_weight, "groups": groups})
        self._partial_fit(
            batch, refit=refit, decay=decay, process_group=process_group, sharded=sharded
        )
        return self

    def predict(self, X: Data, n_components: int | None = None) -> Tensor:
        """Predictions (..., q) for X (..., p), from all components or the first `n_components`.

        After a fit on 1-D y the shape is (...,).

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(50, 120, random_state=0)
            >>> DDSPLS([0.5, 0.5]).fit(X, Y).predict(X, n_components=1).shape
            torch.Size([50, 3])
        """
        kind = LatentResult if n_components is None else SparseResult  # which knows the ridge
        fit = self._held(kind)
        return fit.predict(*self._read_new(fit, X), n_components)

    def predict_interval(self, X: Data, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds (low, high), shaped like `predict`, that hold a share `level` of new responses.

        Each response has one width, from the out-of-bag errors of a tuned fit. The level holds on
        average over rows that are like the training rows, not for each row.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(1000, 120, random_state=0)
            >>> low, high = DDSPLS(random_state=0).fit(X[:200], Y[:200]).predict_interval(X[200:])
            >>> round(float(((low <= Y[200:]) & (Y[200:] <= high)).double().mean()), 1)
            0.9
        """
        remedy = "Only tuning gives them: fit with lambdas=None."
        return interval(self.predict(X), self._held(LatentResult).held_out, level, remedy)

    def score(self, X: Data, Y: Data, *, sample_weight: Data = None) -> float:
        """R² of the predictions for X (n, p) against Y (n, q), averaged over responses.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(400, 120, random_state=0)
            >>> round(DDSPLS([0.5, 0.5]).fit(X[:200], Y[:200]).score(X[200:], Y[200:]), 1)
            0.6
        """
        return score_values(self._held(LatentResult), self.predict, X, Y, sample_weight)
