"""The summary of a `FastICA` fit."""

from ..._report.tables.latent import FACT_HEADERS
from ..._report.tables.summary import Summary, Table
from ..._report.values import host
from .functions import ICAResult


def summarize(fit: ICAResult) -> Summary:
    """The facts, tables and notes of a fit."""
    pve, mixing, names = host(fit.pve_), host(fit.mixing_), fit.feature_names
    facts = {
        **fit.facts,
        "n_features": fit.n_features_in_,
        "n_components": fit.n_components_,
        "x_percent": pve.sum(),
        "n_iter": fit.n_iter_,
        "converged": fit.converged_,
    }
    components = Table(
        "Signals, by explained variance in %",
        {
            "component": range(1, len(pve) + 1),
            "pve": pve,
            "cumulative": pve.cumsum(),
            "strongest": [names[column] for column in mixing.argmax(1)],
        },
        headers={"pve": "PVE", "cumulative": "cumulated", "strongest": "strongest in"},
        formats={"pve": ".2f", "cumulative": ".2f"},
        max_rows=30,
    )
    rows = {f"signal_{r + 1}": row for r, row in enumerate(mixing)}
    return Summary(
        "FastICA",
        facts,
        {"components": components, "mixing": Table("Mixing", {"name": names, **rows})},
        notes=[] if fit.converged_ else ["The signals may still be mixed: raise max_iter."],
        headers={**FACT_HEADERS, "fun": "contrast", "n_iter": "iterations"},
    )
