"""Finds the fits that `predict --fit LABEL` stands for, among the JSON objects of a model."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from sketchreg.core.messages import listing
from sketchreg.errors import OptionError


def _penalties(fit: Any) -> list[str]:
    """They end a fit's label, after any quantile. Those that folds have chosen are not in it."""
    names = ("quantile",) if fit.get("cv") else ("quantile", "ridge", "lasso")
    n_penalties = sum(fit.get(name) is not None for name in names)
    return fit["fit"].split(",")[-n_penalties:] if n_penalties else []


def output_label(fit: Any) -> str:
    """The target or class, and any penalties: a fit's label without its group."""
    return ",".join([fit.get("outcome") or fit["target"], *_penalties(fit)])


def _shared_labels(fit: Any) -> list[str]:
    """Those that a fit shares with the other groups' fits, or with the other classes'."""
    if not (fit["design"].get("by") or fit.get("outcome")):
        return []
    return [output_label(fit), ",".join(_penalties(fit)) or fit["target"]]


class FitChoice:
    """Chooses the fits that have the label `wanted`. None chooses every fit."""

    def __init__(self, wanted: str | None, source: str) -> None:
        self.wanted, self.source = wanted, source
        self.n_read = 0
        self.outcome: str | None = None  # The class that was named, if the model is multinomial.

    def among(self, fits: Iterable[Any]) -> Iterator[Any]:
        """A class's probability depends on the other classes' fits, so those come with it."""
        labels: list[str] = []
        exact: list[int] = []
        is_found, fits = False, iter(fits)
        for first in fits:
            n_others = 0
            if self.wanted is not None and first.get("outcome") is not None:
                n_others = len(first["classes"]) - 1
            together, named = [first, *itertools.islice(fits, n_others)], []
            for i, fit in enumerate(together, self.n_read):
                labels.append(own := fit["fit"])
                if own == self.wanted:
                    exact.append(i)
                # Where labels repeat, the output's columns number them in this way.
                if self.wanted in (None, own, f"{i}:{own}", *_shared_labels(fit)):
                    named.append(fit)
            self.n_read += len(together)
            if len(exact) > 1:
                numbered = [f"{i}:{self.wanted}" for i in exact]
                raise OptionError(
                    f"{self.source} has several fits labelled {self.wanted!r}. Give --fit one's "
                    f"position too, from 0, as in {listing(numbered)}."
                )
            if len(named) == 1 and n_others:
                self.outcome = named[0]["outcome"]
            if named:
                is_found = True
                yield from together
        if labels and not is_found:
            raise OptionError(
                f"{self.source} has no fit labelled {self.wanted!r}. Give --fit one of "
                f"{listing(labels, 20)}."
            )
