"""`DeepGP` as scikit-learn's estimators. They need scikit-learn 1.6 or later."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d, validate_data

from .deep.model import DeepGP
from .deep.tables import TableLike

__all__ = ["DeepGPClassifier", "DeepGPRegressor"]

Seed = int | np.random.RandomState | None


class _Adapter(BaseEstimator):
    steps: int | None
    seconds: float | None
    random_state: Seed
    model_: DeepGP

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def _checked(self, X: TableLike, **keywords: Any) -> TableLike:
        """Returns X as the model takes it. A frame stays one, since an array would lose its columns' types."""
        if not nw.dependencies.is_into_dataframe(X):
            X = check_array(X, dtype=None, ensure_all_finite="allow-nan", input_name="X", estimator=self)
        validate_data(self, X, skip_check_array=True, **keywords)
        return X

    def _fit(self, model: DeepGP, X: TableLike, y: np.ndarray) -> None:
        check_consistent_length(X, y)
        seed = int(check_random_state(self.random_state).randint(2**31))
        self.model_ = model.fit(X, y, self.steps, self.seconds, seed, progress=False)

    def _predictive(self, X: TableLike) -> Any:  # noqa: ANN401
        check_is_fitted(self, "model_")
        return self.model_(self._checked(X, reset=False))


class DeepGPRegressor(RegressorMixin, _Adapter):
    """`tld.nn.DeepGP` as a regressor, for one output or several. X may hold text, dates and missing values.

    Args:
        noise: As for `DeepGP`.
        steps, seconds: As for its `fit`.
        random_state: For its seed.

    Attributes:
        model_: The fitted `DeepGP`.

    Example:
        >>> import numpy as np, torch_tracelogdet as tld
        >>> X = np.random.default_rng(0).random((100, 2))
        >>> mean, std = tld.sklearn.DeepGPRegressor(steps=20).fit(X, X[:, 0]).predict(X[:3], return_std=True)
        >>> mean.shape, std.shape
        ((3,), (3,))
    """

    def __init__(
        self,
        noise: float | Sequence[float] | None = None,
        steps: int | None = None,
        seconds: float | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.noise = noise
        self.steps = steps
        self.seconds = seconds
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: TableLike, y: TableLike) -> "DeepGPRegressor":
        """Fits a new model to X of shape (n, d), and y of shape (n,) or (n, outputs), and returns the estimator."""
        X = self._checked(X, y=y)
        self._fit(DeepGP(noise=self.noise), X, check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"))
        return self

    def predict(self, X: TableLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Returns the mean of a new observation at each row, and with `return_std` its deviation too."""
        predictive = self._predictive(X)
        mean = predictive.mean.numpy()
        return (mean, predictive.stddev.numpy()) if return_std else mean


class DeepGPClassifier(ClassifierMixin, _Adapter):
    """`tld.nn.DeepGP` as a classifier, for any labels that scikit-learn allows. X may hold text, dates and gaps.

    Args:
        steps, seconds: As for `DeepGP.fit`.
        random_state: For its seed.

    Attributes:
        classes_: The labels, sorted.
        model_: The fitted `DeepGP`, whose classes are places in `classes_`.

    Example:
        >>> import numpy as np, torch_tracelogdet as tld
        >>> X = np.random.default_rng(0).random((100, 2))
        >>> labels = np.where(X[:, 0] > 0.5, "high", "low")
        >>> tld.sklearn.DeepGPClassifier(steps=20).fit(X, labels).predict([[0.9, 0.5]]).tolist()
        ['high']
    """

    def __init__(self, steps: int | None = None, seconds: float | None = None, random_state: Seed = 0) -> None:
        self.steps = steps
        self.seconds = seconds
        self.random_state = random_state

    def fit(self, X: TableLike, y: TableLike) -> "DeepGPClassifier":
        """Fits a new model to X of shape (n, d) and n labels, and returns the estimator."""
        X = self._checked(X, y=y)
        labels = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(labels)
        classes, places = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes[0]!r}. Pass at least two.")
        self._fit(DeepGP(classes=len(classes)), X, places)
        self.classes_ = classes
        return self

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Returns each row's chance of each of `classes_`, in shape (m, classes)."""
        return self._predictive(X).probs.numpy()

    def predict(self, X: TableLike) -> np.ndarray:
        """Returns each row's most likely label."""
        places = self.predict_proba(X).argmax(1)
        return self.classes_[places]
