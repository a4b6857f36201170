"""The base of every family of models, and the look-up of a model's family."""

import functools
import importlib
import inspect
import pkgutil
from typing import Any, ClassVar, NoReturn

import numpy as np

import dmdist.frontend.fitted
from dmdist.display.text import printable
from dmdist.frontend.fitted.rows import Row, rows_of, vector
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS
from dmdist.frontend.tracing.symbolic.refusals import UnsupportedError, graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.restoring import MODEL_LIBRARIES, package_of
from dmdist.frontend.tracing.symbolic.symbols import plain
from dmdist.frontend.tracing.symbolic.winners import Winner

METHODS = (
    *("predict", "predict_proba", "predict_log_proba", "decision_function", "inplace_predict"),
    *("transform", "inverse_transform", "score", "score_samples", "apply"),
)
"""The methods that a model is asked for here, if only to be refused by name."""


class Reader:
    """A family of models. Each of its methods is the library's own, for one `Row` of symbols."""

    families: ClassVar[dict[str, type["Reader"]]] = {}
    reads: ClassVar[str] = ""
    """The names of the classes that it reads, with spaces between."""
    library: ClassVar[str] = "sklearn"

    def __init_subclass__(cls) -> None:
        Reader.families |= {
            f"{cls.library}.{name}": cls for name in vars(cls).get("reads", "").split()
        }

    def __init__(self, model: Any) -> None:
        self.model = model

    def refuse(self, what: str, remedy: str = "") -> NoReturn:
        """Ends the trace at some setting of the model."""
        unsupported(f"{type(self.model).__name__} {what}", remedy)


class Classifier(Reader):
    """By default, probabilities and labels follow from the scores as in logistic regression."""

    def scores(self, row: Row) -> Any:
        """The score of each class; or of two classes, the second's lead."""
        raise NotImplementedError

    def predict(self, row: Row) -> Any:
        """The label."""
        if np.ndim(scores := self.scores(row)):
            return Winner.of(self.model.classes_, scores)
        return Winner(self.model.classes_, lambda *_: scores)

    def predict_proba(self, row: Row) -> Any:
        """The probability of each class."""
        return probabilities(self.scores(row))

    def predict_log_proba(self, row: Row) -> Any:
        """The logarithm of each probability."""
        return operate("log", self.predict_proba(row))


def probabilities(scores: Any) -> Any:
    """The softmax of some scores; or for one, the logistic function of its opposite and of it."""
    if np.ndim(scores):
        return FUNCTIONS["softmax"](scores)
    return vector([operate("expit", -scores), operate("expit", scores)])


def normalised(weights: Any) -> Any:
    """Some weights as shares of their sum."""
    return weights / weights.sum()


def unsupported(what: str, remedy: str = "") -> NoReturn:
    """Ends the trace at something of a library's that has no reader."""
    remedy = remedy or "docs/models.md lists what is"
    refuse(printable(f"uses {what}, which is not supported. {remedy}"), UnsupportedError)


def is_of_a_library(value: Any) -> bool:
    """Whether a class or a function belongs to a library of models."""
    return package_of(getattr(value, "__module__", None)) in MODEL_LIBRARIES


def reader_of(model: Any) -> Reader | None:
    """The reader of a model, or of the library's class that the user's own derives from."""
    own = model.__class__  # Traced code has a view of the model, whose type is another.
    cls = next(filter(is_of_a_library, own.__mro__), own)
    family = _families().get(f"{package_of(cls.__module__)}.{cls.__name__}")
    return family(model) if family else None


@functools.cache
def _families() -> dict[str, type[Reader]]:
    for module in pkgutil.iter_modules(dmdist.frontend.fitted.__path__):
        importlib.import_module(f"dmdist.frontend.fitted.{module.name}")
    return Reader.families


def output(model: Any, method: str, row: Row, **keywords: Any) -> Any:
    """What a method of any model gives for one row."""
    name = type(model).__name__
    if row.is_constant and method == "transform":  # So any encoder of a choice will do.
        return vector(rows_of(model.transform(row.as_input(model)))[0].values)
    if not is_of_a_library(getattr(model, method, type(model))):
        return of_users_code(getattr(model, method), row.as_input(model))
    if (reader := reader_of(model)) is None:
        unsupported(name)
    if (own := getattr(reader, method, None)) is None or not hasattr(model, method):
        unsupported(f"{name}.{method}")
    taken = inspect.signature(own).parameters
    for key in () if "keywords" in taken else keywords.keys() - taken.keys():
        unsupported(f"{name}.{method} with {key}", "Leave that out")
    return own(row, **keywords)


def of_users_code(function: Any, features: Any) -> Any:
    """What a step of the user's own, inside a library's model, gives for a table of one row."""
    from dmdist.frontend.tracing.symbolic.libraries import Copier  # That imports this.

    copier = Copier(floats=graph_in_use.get().passes_for_floats)
    result = copier.stand_in(function)(copier.stand_in(features))
    return vector(rows_of(result)[0].values) if np.ndim(result) == 2 else plain(result)[0]
