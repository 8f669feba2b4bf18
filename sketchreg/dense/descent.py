"""Weighted stochastic gradient descent on rows in memory, in preconditioned coordinates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sketchreg.dense.factor import column_norms, inverse
from sketchreg.dense.interior import check_loss

Project = Callable[[np.ndarray], np.ndarray]


class Batches:
    """Rows in random order, each as often as its mass says, weighted so that sums are unbiased."""

    def __init__(self, masses: np.ndarray, n_slots: int, size: int, random: "np.random.Generator"):
        n_slots = min(n_slots, 4 * len(masses))
        copies = np.maximum(np.rint(masses * (n_slots / max(masses.sum(), 1e-300))), 1).astype(int)
        self.slots = np.repeat(np.arange(len(masses)), copies)
        self.size = min(size, len(self.slots))
        self.weights, self.random = len(self.slots) / copies, random

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        while True:
            self.random.shuffle(self.slots)
            for start in range(0, len(self.slots) - self.size + 1, self.size):
                rows = self.slots[start : start + self.size]
                yield rows, self.weights[rows] / self.size


@dataclass
class SquaresDescent:
    """Minimises ||V z - r||_2, where the eigenvalues of V'V run from `flattest` up to about 1.

    The step falls as 1 / t and the last half of the iterates is averaged. As published, it is a
    `constant_step` and the last iterate is taken. A run may span several samples.
    """

    z: np.ndarray
    n_steps: int
    flattest: float
    constant_step: float | None
    project: Project
    done: int = 0
    total: np.ndarray | float = 0.0

    def run(self, V: np.ndarray, r: np.ndarray, batches: Batches, n_steps: int) -> None:
        smoothness = 1 + 2 * len(self.z) / batches.size
        for _, (rows, weights) in zip(range(n_steps), batches):
            batch = V[rows]
            gradient = (weights * (batch @ self.z - r[rows])) @ batch
            step = 1 / (smoothness + self.flattest * self.done / 2)
            if self.constant_step is not None:
                step = min(self.constant_step, 1 / (2 * smoothness))
            self.z = self.project(self.z - step * gradient)
            self.done += 1
            if self.done > self.n_steps // 2:
                self.total = self.total + self.z

    def result(self) -> np.ndarray:
        averaged = self.done - self.n_steps // 2
        return self.z if self.constant_step or averaged < 1 else np.asarray(self.total) / averaged


def constant_step(n_steps: int, flattest: float, start_excess: float, final_excess: float) -> float:
    """The least step that brings the start's error down to `final_excess` in `n_steps`.

    Each step shrinks the squared error by 1 - 2 step `flattest`, and adds noise in proportion to
    the step. So no larger step can end nearer. The excesses are of the squared loss, as shares.
    Source: Yang, Chow, Re and Mahoney, JMLR 18 (2018), whose l2 step also follows from eps.
    """
    log_reduction = math.log(max(start_excess / final_excess, math.e))
    return log_reduction / (2 * max(flattest, 1e-300) * n_steps)


def lewis_factor(V: np.ndarray) -> np.ndarray:
    """R such that the rows of V R^-1 have V's l1 Lewis weights as lengths, nearly.

    In those coordinates a step changes the l1 loss alike in every direction. Without them, a rare
    dummy column moves far too slowly. Source: Cohen and Peng, STOC 2015.
    """
    d = V.shape[1]
    R = np.eye(d) * math.sqrt(len(V) / max(d, 1))
    for _ in range(5):
        W, H = inverse(R), np.zeros((d, d))
        for start in range(0, len(V), 4096):
            U = V[start : start + 4096] @ W
            U /= np.sqrt(np.maximum(column_norms(U.T), 1e-150))[:, None]
            H += U.T @ U
        R = np.linalg.cholesky(H + (1e-12 * H.trace() + 1e-300) * np.eye(d), upper=True) @ R
    return R


def descend_l1(
    V: np.ndarray,
    r: np.ndarray,
    tau: float,
    start: np.ndarray,
    batches: Batches,
    n_steps: int,
    is_constant: bool,
    project: Project,
) -> np.ndarray:
    """Minimise check_loss(r - V z) by subgradient steps, for V whose row lengths sum to about d.

    The step is in proportion to the loss and falls 300-fold, and the last quarter is averaged.
    Outliers swell the loss, so a second run shrinks its steps towards the median residual. That one
    can stall on ties, so the better is kept. With `is_constant`, as published, there is one run, at
    a fixed step, and all of it is averaged.
    """
    if not r.any():
        return start
    d = max(V.shape[1], 1)
    probe = np.random.default_rng(0).choice(batches.slots, 50 * d + 200)
    V_probe, r_probe, w_probe = V[probe], r[probe], batches.weights[probe]
    base = 1 / (d * (1 + 2 * d / batches.size))
    results = []
    for trusts_median in [False] if is_constant else [False, True]:
        z, total, rate = start, np.zeros(len(start)), 0.0
        averaged = n_steps if is_constant else max(n_steps // 4, 1)
        for t, (rows, weights) in zip(range(n_steps), batches):
            if t % (n_steps if is_constant else max(n_steps // 200, 1)) == 0:
                sizes, progress = w_probe * np.abs(r_probe - V_probe @ z), t / n_steps
                mean = max(float(sizes.mean()), 1e-300)
                ratio = max(min(float(np.median(sizes)) / mean, 1), 1e-12) if trusts_median else 1
                rate = mean * base * (ratio / 300) ** progress
                rate *= math.sqrt(min(1, 1 / (base * n_steps))) if is_constant else 1
            batch = V[rows]
            signs = 2 * (tau - (r[rows] < batch @ z))
            z = project(z + rate * ((weights * signs) @ batch))
            total += z * (t >= n_steps - averaged)
        results.append(total / averaged)
    # The start competes too: no fixed schedule can land on an exact fit.
    return min([*results, start], key=lambda z: check_loss(r - V @ z, tau))
