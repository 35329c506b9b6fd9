"""scikit-learn estimators over `DDSPLS` and `DDSPLSClassifier`. They need the `sklearn` extra."""

from ._base.names import publish as _publish

try:
    from ._ddspls.adapters.classifier import DDSPLSClassifier
    from ._ddspls.adapters.regressor import DDSPLSRegressor
except ModuleNotFoundError as _error:
    if (_error.name or "").partition(".")[0] != "sklearn":
        raise
    raise ModuleNotFoundError(
        "torch_ddspls.sklearn needs scikit-learn: pip install scikit-learn", name="sklearn"
    ) from _error

__all__ = ["DDSPLSClassifier", "DDSPLSRegressor"]
_publish(__name__)
