"""What the reports of a classifier read: its predictions of training, held-out or new rows."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._inputs.arrays import Data, listing
from ..._inputs.checks import check_rows
from ..._inputs.labels import check_zeros_and_ones, label_list
from ..._inputs.rows import read_observed
from ..._report.tables.classes import confusion_table
from ..._report.tables.latent import training_rows
from ..._report.tables.summary import Table
from ..._results.class_scores import classification_scores, f1_score
from ..._results.scoring import labelled
from ..results import SparseResult

HELD_OUT_HEADERS = {
    "held_out_accuracy": "accuracy, cross-validated",
    "held_out_balanced_accuracy": "balanced accuracy, cross-validated",
    "held_out_log_loss": "log loss, cross-validated",
    "held_out_micro_f1": "micro-F1, cross-validated",
}


@dataclass(frozen=True)
class ClassPredictions:
    """Predictions on the CPU. There is q = 1 response with K classes, or q labels with 2."""

    probabilities: Tensor  # (n, q, K)
    observed: Tensor  # (n, q) codes
    weights: Tensor  # (n, q)

    @staticmethod
    def of(fit: SparseResult, logits: Tensor, coded: Tensor, weights: Tensor) -> "ClassPredictions":
        """From logits, labels as zeros and ones (n, K), and weights (n, 1)."""
        logits, coded, weights = (v.detach().cpu().double() for v in (logits, coded, weights))
        if fit.multilabel:
            logits, observed = torch.stack([torch.zeros_like(logits), logits], 2), coded.round()
        else:
            logits, observed = logits[:, None], coded.argmax(1, keepdim=True)
        return ClassPredictions(logits.softmax(2), observed, weights.expand_as(observed))

    @staticmethod
    def in_training(fit: SparseResult) -> "ClassPredictions":
        """Each labelled row counts once."""
        parts = fit.coef_, fit.x_scale_, fit.x_loadings_, fit.x_scores_, fit.y_mean_
        coef, scale, loadings, scores, offsets = (part.cpu().double() for part in parts)
        # The rows that the scores stand for have the same scores, and so the same logits.
        logits = scores @ (coef * scale @ loadings).T + offsets
        known = torch.ones_like(logits) if fit.y_known is None else fit.y_known
        return ClassPredictions.of(fit, logits, fit.y_observed, known[:, :1])

    @staticmethod
    def held_out(fit: SparseResult) -> "ClassPredictions | None":
        """By the folds' models, if the fit has kept those."""
        if fit.held_out_logits is None or fit.held_out is None:
            return None
        weights = fit.held_out.weights[:, :1]
        return ClassPredictions.of(fit, fit.held_out_logits, fit.y_observed, weights)

    @staticmethod
    def of_new_rows(fit: SparseResult, X: Data, Y: Data) -> "ClassPredictions":
        """For the rows of X whose label in Y is known."""
        rows, count = fit.read(X)[0], len(fit.coef_)
        if fit.multilabel:
            logits = fit.linear_predictor(rows).reshape(-1, count)
            check_zeros_and_ones(coded := read_observed(Y, fit.target_names_in_, logits), "Y")
        else:
            codes = {label: code for code, label in enumerate(fit.classes or ())}
            rows, Y, _ = labelled(fit, rows, Y, None)
            labels, logits = label_list(Y, "Y"), fit.linear_predictor(rows).reshape(-1, count)
            check_rows("Y", len(labels), len(logits))
            if unknown := [label for label in dict.fromkeys(labels) if label not in codes]:
                raise ValueError(
                    f"Y has classes that the model was not fitted on: {listing(unknown)}."
                )
            coded = torch.eye(count, device="cpu")[[codes[label] for label in labels]]
        return ClassPredictions.of(fit, logits, coded, torch.ones_like(coded[:, :1]))

    def scores(self) -> dict[str, Tensor]:
        """The `classification_scores`."""
        codes = self.probabilities.argmax(2)
        return classification_scores(self.probabilities, codes, self.observed, self.weights)

    def counts(self) -> Tensor:
        """(K, K), of observed by predicted classes, over all responses."""
        return self.scores()["confusion"].sum(0).long()


def class_names(fit: SparseResult) -> list[str]:
    """Those of the rows and columns of the confusion counts."""
    return ["0", "1"] if fit.multilabel else fit.target_names


def class_report(fit: SparseResult) -> tuple[dict[str, Any], dict[str, Table]]:
    """The facts and tables that only a classifier has."""
    counts, rows = ClassPredictions.in_training(fit).counts(), training_rows(fit)
    facts = {"training_accuracy": float(counts.double().trace() / counts.sum())}
    rows += ", over all labels" * bool(fit.multilabel)
    tables = {"confusion": confusion_table(counts.numpy(), class_names(fit), rows)}
    if (held_out := ClassPredictions.held_out(fit)) is None:
        return facts, tables
    confusion = (scores := held_out.scores()).pop("confusion")
    facts |= {f"held_out_{name}": float(values.mean()) for name, values in scores.items()}
    if fit.multilabel:
        facts["held_out_micro_f1"] = float(f1_score(confusion.sum(0)))
        columns = {"share": fit.priors_, **scores, "f1": f1_score(confusion)}
        tables["labels"] = Table(
            "Labels, with their share of the rows and their cross-validated scores",
            {"name": fit.target_names, **columns},
            headers={"balanced_accuracy": "balanced accuracy", "log_loss": "log loss", "f1": "F1"},
            formats=dict.fromkeys(columns, ".3f"),
        )
    return facts, tables
