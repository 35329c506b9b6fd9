"""A result cut down to its selected columns."""

from dataclasses import replace

from .._inputs.blocks.layout import narrowed, spans
from .._numerics.moments import safe_divide
from .results import SparseResult


def compact(fit: SparseResult) -> SparseResult:
    """The same predictions and scores, from the columns of `x_support_` alone."""
    (kept,) = fit.x_support_.nonzero().T
    if not len(kept):
        raise ValueError("The model selects no column, so there is nothing to keep.")
    names, stability = fit.feature_names_in_, fit.stability
    if stability is not None:
        stability = replace(
            stability,
            x_frequency=stability.x_frequency[kept],
            x_weights_mean=stability.x_weights_mean[kept],
            x_weights_sd=stability.x_weights_sd[kept],
            coef_mean=stability.coef_mean[:, kept],
            coef_sd=stability.coef_sd[:, kept],
        )
    if (path := fit.path) is not None:
        places = fit.x_support_.cumsum(0) - 1
        path = replace(path, order=places[path.order[fit.x_support_[path.order]]])
    loadings, residual = fit.x_loadings_[kept], fit.residual_variance[kept]
    explained = loadings.square().sum(0) * fit.score_variance
    distance = fit.selected_distance  # a fit of format 1 knows only that over all columns
    blocks = fit.blocks and narrowed(fit.blocks, fit.x_support_)
    dropped = [key for key in spans(fit.blocks or ()) if key not in spans(blocks or ())]
    return replace(
        fit,
        n_features_in_=len(kept),
        feature_names_in_=names and [names[j] for j in kept.tolist()],
        blocks=blocks,
        dropped_blocks=[*(fit.dropped_blocks or ()), *dropped] or None,
        x_mean_=fit.x_mean_[kept],
        x_scale_=fit.x_scale_[kept],
        x_rotations_=fit.x_rotations_[kept],
        x_weights_=fit.x_weights_[kept],
        x_loadings_=loadings,
        x_support_=fit.x_support_[kept],
        coef_=fit.coef_[:, kept],
        vip_=fit.vip_[kept] * (len(kept) / fit.n_features_in_) ** 0.5,  # its mean square stays 1
        x_explained_variance_ratio_=safe_divide(explained, explained.sum() + residual.sum()),
        residual_variance=residual,
        residual_distance=fit.residual_distance if distance is None else distance,
        stability=stability,
        path=path,
        fill=fit.fill and fit.fill.select(kept),
    )
