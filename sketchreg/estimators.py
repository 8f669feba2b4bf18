"""`Regressor` and `Classifier`: `solve` as scikit-learn estimators. See docs/library.md."""

import numbers
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d, get_tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "sketchreg.estimators needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'"
    ) from error

from sketchreg.api import checks, estimator_inputs
from sketchreg.api.estimator_inputs import is_named, is_source
from sketchreg.api.predict import predict
from sketchreg.api.solve import solve
from sketchreg.api.spec_parts import Bounds
from sketchreg.core.system import check_system
from sketchreg.errors import ArgumentError, DataError, OptionError
from sketchreg.results import Fit, Fits, Prediction

check_system()

__all__ = ["Classifier", "Regressor"]

_parameters = dataclass(kw_only=True, eq=False, repr=False)


@_parameters
class _Linear(BaseEstimator, ABC):
    intercept: bool = True
    link: str | None = None
    method: str = "auto"
    eps: float | None = None
    max_passes: int | None = None
    ridge: checks.Numbers = None
    lasso: checks.Numbers = None
    standardize: bool = False
    cv: Any = None
    cv_by: str | None = None
    features: checks.Names = None
    exclude: checks.Names = None
    categorical: checks.Names = None
    formula: str | None = None
    offset: str | None = None
    hash: int | None = None
    all_levels: bool = False
    unseen: str | None = None
    memory: int | str | None = None
    threads: int | None = None
    seed: int = 0
    options: Mapping[str, Any] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _prepare(self, X: Any, y: Any, weights: Any) -> tuple[Any, Any, dict[str, Any]]:
        """The data, the target and the options for `solve`."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        options = estimator_inputs.solve_options(self.get_params(deep=False))
        is_name = y is None or isinstance(y, str)
        self._by_name = is_source(X) or (is_named(X) and is_name)
        if not self._by_name and is_named(X):
            validate_data(self, estimator_inputs.with_columns(X), y, skip_check_array=True)
        elif not self._by_name:
            X = validate_data(self, X, accept_sparse="csr")
            validate_data(self, X, y, skip_check_array=True)  # Refuses a missing target.
        has_targets = isinstance(self, RegressorMixin) and checks.is_names(y)
        if not (self._by_name and (is_name or has_targets)):
            y = self._checked_target(y)
        if weights is not None:
            options["weights"] = weights if isinstance(weights, str) else _checked_weights(weights)
        if not self._by_name:
            X = estimator_inputs.every_column(X, options)
            check_consistent_length(X, y, None if isinstance(weights, str) else weights)
        elif isinstance(y, np.ndarray) and (schema := estimator_inputs.query_schema(X)):
            estimator_inputs.name_every_column(schema, options)
        return X, y, options

    @abstractmethod
    def _checked_target(self, y: Any) -> np.ndarray: ...

    def _solve(self, X: Any, y: Any, options: dict[str, Any]) -> list[Fit]:
        X, y, options = estimator_inputs.with_response(X, y, options)
        result = solve(X, y, **options)
        fits = list(result) if isinstance(result, Fits) else [result]
        if fit := next((fit for fit in fits if not fit.converged), None):
            message = f"The fit did not converge ({fit.stop_reason}). {' '.join(fit.warnings)}"
            warnings.warn(message.strip(), ConvergenceWarning, stacklevel=3)
        first = fits[0]
        coefs = np.nan_to_num([fit.coef for fit in fits])  # A dropped term counts as zero.
        if first.family == "multinomial" and len(fits) == 2:
            coefs = np.diff(coefs, axis=0)  # scikit-learn has one row for two classes.
        self.coef_ = coefs[:, int(first.intercept) :]
        self.intercept_ = coefs[:, 0] if first.intercept else np.zeros(len(coefs))
        # A multinomial model's intercepts can all move together. scikit-learn's sum to zero.
        self._shift = self.intercept_.mean() if first.classes and len(coefs) > 2 else 0.0
        self.intercept_ = self.intercept_ - self._shift
        self.n_iter_ = max(1, *(fit.iterations for fit in fits))
        if self._by_name and not first.design["formula"]:
            self.n_features_in_ = len(first.design["features"])
            if not first.design["matrix"]:
                self.feature_names_in_ = np.array(first.design["features"], object)
        self.result_ = result
        return fits

    def _apply(self, X: Any, **options: Any) -> Prediction:
        check_is_fitted(self)
        design = self._first_fit().design
        if is_named(X) and not design["matrix"]:
            if not self._by_name:
                validate_data(
                    self, estimator_inputs.with_columns(X), reset=False, skip_check_array=True
                )
        elif not is_source(X):
            if not hasattr(self, "n_features_in_"):
                raise OptionError("This formula needs its columns by name. Give a table or a path.")
            X = validate_data(self, X, accept_sparse="csr", reset=False)
            if not design["matrix"]:
                X = estimator_inputs.as_columns(X, getattr(self, "feature_names_in_", None))
        reading = estimator_inputs.predict_options(self.get_params(deep=False), is_source(X))
        unseen = self.unseen or ("zero" if self.all_levels else None)
        return predict(self.result_, X, unseen=unseen, **reading | options)

    def _first_fit(self) -> Fit:
        return self.result_[0] if isinstance(self.result_, Fits) else self.result_

    def _held_out(self, X: Any, y: Any, sample_weight: Any, metric: str) -> float | None:
        """The metric from one pass, or None if the target is given as an array."""
        if not (y is None or isinstance(y, str)):
            return None
        check_is_fitted(self)
        if sample_weight is not None:
            raise OptionError("`sample_weight` in `score` needs `y` as an array.")
        if y not in (None, target := self._first_fit().target):
            raise OptionError(f"`y` is {y!r}, but the model's target is called {target!r}.")
        found = [each[metric] for each in self._apply(X, metrics=True).metrics]
        return float(np.mean(np.array(found, float)))


def _checked_weights(weights: Any) -> np.ndarray:
    if isinstance(weights, numbers.Number):
        raise ArgumentError(
            "`sample_weight` must be a column's name, or have a value for each row."
        )
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.ndim != 1 or weights.min() < 0:
        raise ValueError("`sample_weight` must be a vector with no negative value.")
    if not weights.any():
        raise ValueError("Every weight in `sample_weight` is zero.")
    return weights


@_parameters
class Regressor(RegressorMixin, _Linear):
    """A linear model: least squares by default, or any `loss`, `quantile` or `family` of `solve`.

    Each parameter is the argument of `sketchreg.solve` with that name, and `options` is a dict of
    any others. After `fit`, `result_` is what `solve` returned.
    """

    loss: str | None = None
    quantile: float | None = None
    family: str | None = None
    power: float | None = None
    theta: float | None = None
    delta: float | None = None
    nonneg: bool = False
    bound: Bounds = None
    l1_ball: float | None = None
    l2_ball: float | None = None
    simplex: bool = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_plain = self.family in (None, "gaussian")
        tags.target_tags.multi_output, tags.target_tags.positive_only = is_plain, not is_plain
        return tags

    def _checked_target(self, y: Any) -> np.ndarray:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)
        return y if get_tags(self).target_tags.multi_output else column_or_1d(y, warn=True)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """`X` is anything that `solve` takes. `y` and `sample_weight` are arrays or names."""
        if self.family == "multinomial":
            raise OptionError("For classes, use sketchreg.estimators.Classifier.")
        X, y, options = self._prepare(X, y, sample_weight)
        fits = self._solve(X, y, options)
        if len(fits) == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted mean or quantile. A row of a table that lacks a feature gets NaN."""
        return self._apply(X).prediction

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R squared. `y` is an array, or else `X` holds the target."""
        found = self._held_out(X, y, sample_weight, "r_squared")
        return super().score(X, y, sample_weight) if found is None else found


@_parameters
class Classifier(ClassifierMixin, _Linear):
    """Logistic regression, for two classes or many.

    The parameters are as for `Regressor`. `family` is "binomial" or "multinomial", and by default
    follows the number of classes. The default `ridge` is scikit-learn's C = 1, and stays
    unless you set it to None.
    """

    family: str | None = None
    ridge: checks.Numbers = 1.0

    def _checked_target(self, y: Any) -> np.ndarray:
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self)
        check_classification_targets(y := column_or_1d(y, warn=True))
        return y

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """`X` is anything that `solve` takes. `y` and `sample_weight` are arrays or names."""
        if self.family not in (None, "binomial", "multinomial"):
            raise OptionError(f"`family` is binomial or multinomial, not {self.family!r}.")
        X, y, options = self._prepare(X, y, sample_weight)
        if isinstance(y, np.ndarray):
            classes, codes = estimator_inputs.class_codes(y, options.get("weights"))
            options.setdefault("family", "binomial" if len(classes) == 2 else "multinomial")
            fitted = self._solve(X, codes, options)[0].classes
            self.classes_ = classes[[*map(int, fitted)]] if fitted else classes
            self.result_ = estimator_inputs.with_labels(self.result_, self.classes_)
            return self
        if y is None and self.formula is None:
            y = estimator_inputs.usual_target(X, options)
        options["categorical"] = estimator_inputs.with_classes(y, self.formula, self.categorical)
        try:
            first = self._solve(X, y, {"family": "binomial"} | options)[0]
        except DataError as error:  # The classes are counted before anything is fitted.
            if self.family or "--family multinomial" not in str(error):
                raise
            if isinstance(X, Iterator) or hasattr(X, "read_next_batch"):
                raise OptionError(
                    "There are more than two classes, and these batches cannot be read again. "
                    "Set family='multinomial'."
                ) from error
            first = self._solve(X, y, options | {"family": "multinomial"})[0]
        self.classes_ = estimator_inputs.typed_classes(first)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The linear predictor: of the second class if there are two, and otherwise of each."""
        scores = self._apply(X, scale="link").prediction
        return scores[:, 1] - scores[:, 0] if scores.shape[1:] == (2,) else scores - self._shift

    def predict_proba(self, X: Any) -> np.ndarray:
        """Rows by `classes_`. A row of a table that lacks a feature gets NaN."""
        chances = self._apply(X).prediction
        return np.column_stack([1 - chances, chances]) if chances.ndim == 1 else chances

    def predict_log_proba(self, X: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        chances = self.predict_proba(X)
        for row in np.flatnonzero(np.isnan(chances).any(axis=1))[:1]:
            raise DataError(
                f"Row {row:,} (from 0) has no class, since it lacks a feature or has a level that "
                "is new to the model. `predict_proba` gives NaN for such rows."
            )
        return self.classes_[chances.argmax(axis=1)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The share of classes that are right. `y` is an array, or else `X` holds the target."""
        found = self._held_out(X, y, sample_weight, "accuracy")
        return super().score(X, y, sample_weight) if found is None else found
