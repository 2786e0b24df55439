"""The Gaussian vector autoregression, and a normal law on rectangles."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr, ndtri

from sqlib import _checks
from sqlib._checks import Array
from sqlib.errors import ModelError
from sqlib.processes.base import Process, observations, one_value, regress, settle, stage

TINY = 1e-300


@cache
def _net(dimension: int, size: int) -> Array:
    """Return Sobol points, moved off the faces of the unit cube."""
    return stats.qmc.Sobol(dimension, scramble=False).random(size) + 0.5 / size


@cache
def _rule(dimension: int) -> tuple[Array, Array]:
    """Return nodes and weights on the unit cube, for integrands that are steep at its faces."""
    if dimension > 2:
        return _net(dimension, 1024), np.full(1024, 1 / 1024)
    angle = np.linspace(-2.6, 2.6, 49 if dimension < 2 else 25)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(angle)))
    index = np.indices([len(angle)] * dimension).reshape(dimension, len(angle) ** dimension).T
    weights = (np.cosh(angle) * nodes * (1 - nodes))[index].prod(axis=1)
    return nodes[index], weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A normal law in p dimensions."""

    centre: Array
    covariance: Array

    def mean(self) -> Array:
        """Return the mean."""
        return self.centre

    def var(self) -> Array:
        """Return the variance."""
        return np.diag(self.covariance)

    def marginal(self, i: int) -> Any:
        """Return the law of coordinate `i`."""
        return stats.norm(self.centre[i], self.covariance[i, i] ** 0.5)

    def rectangles(self, frontiers: tuple[Array, ...]) -> Array:
        """Return the probability of each rectangular cell, in C order."""
        nodes, weights = _rule(len(frontiers) - 1)
        return self._sweep(frontiers, nodes)[1] @ weights

    def clouds(self, frontiers: tuple[Array, ...]) -> list[tuple[Array, Array]]:
        """Return points in each rectangular cell, and weights in proportion to their law."""
        nodes, rule = _rule(len(frontiers) - 1)
        accurate = zip(*self._sweep(frontiers, nodes, means=True), strict=True)
        spread = zip(*self._sweep(frontiers, _net(len(frontiers), 1024)), strict=True)
        clouds = []
        for (centres, masses), (points, weights) in zip(accurate, spread, strict=True):
            if min(masses @ rule, weights.sum()) > TINY:
                # Tilt the weights a little, so that the cloud has the cell's mean.
                weights = weights / weights.sum()
                offsets = (points - weights @ points) / self.var() ** 0.5
                miss = np.average(centres, axis=0, weights=masses * rule) - weights @ points
                tilt = np.linalg.lstsq(offsets.T * weights @ offsets, miss / self.var() ** 0.5)[0]
                weights = weights * np.maximum(1 + offsets @ tilt, 0)
            clouds.append((points, weights))
        return clouds

    def _sweep(
        self, frontiers: tuple[Array, ...], levels: Array, means: bool = False
    ) -> tuple[Array, Array]:
        """Turn `levels` (n, q) into points (cells, n, q) and weights (cells, n) in every cell.

        Given the coordinates before it, each coordinate is normal, so it is drawn inside its
        interval and the point is weighted by that interval's probability. With `means`, one
        more coordinate is added, at its conditional mean.
        """
        root = np.linalg.cholesky(self.covariance)
        shocks, weights = np.zeros((1, len(levels), 0)), np.ones((1, len(levels)))
        for i, inner in enumerate(frontiers):
            edges = np.r_[-np.inf, inner, np.inf][:, None] - self.centre[i]
            edges = (edges - (shocks @ root[i, :i])[:, None]) / root[i, i]
            low, high = edges[:, :-1], edges[:, 1:]
            # Mirror the upper tail into the lower, where probabilities keep their digits.
            sign, tail = np.where(low > 0, -1, 1), ndtr(-np.abs(edges))
            below = np.where(low > 0, tail[:, 1:], tail[:, :-1])
            mass = np.where(low > 0, tail[:, :-1], np.where(high > 0, 1 - tail[:, 1:], tail[:, 1:]))
            mass = np.maximum(mass - below, 0)
            weights = (weights[:, None] * mass).reshape(-1, len(levels))
            if i < levels.shape[1]:
                new = sign * ndtri(np.clip(below + levels[:, i] * mass, TINY, 1 - 1e-16))
            elif means:
                new = -np.diff(stats.norm.pdf(edges), axis=1) / np.maximum(mass, TINY)
            else:
                return shocks, weights
            new = np.clip(new, low, high).reshape(*weights.shape, 1)
            shocks = np.concatenate([np.repeat(shocks, len(inner) + 1, axis=0), new], axis=2)
        return self.centre + shocks @ root.T, weights


@dataclass(frozen=True, eq=False)
class VectorAR(Process):
    """A Gaussian vector autoregression: ``ξ_t = intercept + slope @ ξ_{t-1} + noise``.

    Parameters
    ----------
    start : array_like of shape (p,)
        The value at t = 0.
    slope : array_like of shape (p, p)
        The matrix D of Remark 3.
    covariance : array_like of shape (p, p)
        The covariance of the normal noise, positive definite.
    intercept : float or array_like of shape (p,)
        The vector C of Remark 3.

    Examples
    --------
    >>> import sqlib as sq
    >>> pair = sq.VectorAR([1, 2], [[0.5, 0.1], [0, 0.8]], [[1, 0.6], [0.6, 1]])
    >>> pair.law(2).mean().round(2)
    array([0.51, 1.28])
    """

    start: Array
    slope: Array
    covariance: Array
    intercept: Array | float = 0.0

    def __post_init__(self) -> None:
        p = _checks.finite(self.start, "start").size
        if p == 0:
            raise ModelError("start is empty. Pass one value for each coordinate.")
        shapes = {"start": (p,), "slope": (p, p), "covariance": (p, p), "intercept": (p,)}
        for name, shape in shapes.items():
            value = _checks.finite(getattr(self, name), name)
            if value.shape != shape and (name != "intercept" or value.ndim):
                raise ModelError(
                    f"{name} has shape {value.shape}, but the process has {p} coordinates. "
                    f"Pass an array of shape {shape}."
                )
            settle(self, **{name: np.broadcast_to(value, shape)})
        scale = np.sqrt(np.maximum(np.diag(self.covariance), TINY))
        correlation = self.covariance / scale / scale[:, None]
        if (
            not np.allclose(correlation, correlation.T)
            or np.linalg.eigvalsh(correlation)[0] < 1e-12
        ):
            raise ModelError(
                "covariance is not symmetric and positive definite. Correct it; if one coordinate "
                "is fixed by the others, drop it and compute it in the stage with s.derive."
            )

    @classmethod
    def fit(cls, history: ArrayLike) -> "VectorAR":
        """Estimate the process by least squares.

        Parameters
        ----------
        history : array_like of shape (n, p)
            One row for each date, oldest first. The last becomes `start`.

        Examples
        --------
        >>> import sqlib as sq
        >>> pair = sq.VectorAR([0, 0], [[0.5, 0.2], [0.3, 0.6]], [[1, 0.6], [0.6, 1]])
        >>> sq.VectorAR.fit(pair.sample(5000, paths=1, seed=0)[0]).slope.round(1).tolist()
        [[0.5, 0.2], [0.3, 0.6]]
        """
        values = observations(history, 2)
        intercept, slope, covariance = regress(values)
        return cls(values[-1], slope, covariance, intercept)

    @property
    def shocks(self) -> int:
        """One uniform variable for each coordinate."""
        return len(self.start)

    @property
    def lipschitz(self) -> float:
        """The constant K of condition (13): the norm of `slope` induced by the l1 norm."""
        return float(np.linalg.norm(self.slope, 1))

    def step(self, t: int, x: Array, u: Array) -> Array:
        """Return ξ_t from values `x` at t - 1 and uniform numbers `u`, as in (12)."""
        return self.intercept + x @ self.slope.T + ndtri(u) @ np.linalg.cholesky(self.covariance).T

    def law(self, t: int) -> Gaussian:
        """Return the unconditional law of ξ_t."""
        mean, covariance = self.start, np.zeros_like(self.covariance)
        for _ in range(stage(self, t)):
            mean = self.intercept + self.slope @ mean
            covariance = self.slope @ covariance @ self.slope.T + self.covariance
        return Gaussian(mean, covariance)

    def conditional(self, t: int, x: ArrayLike) -> Gaussian:
        """Return μ_t(x), the law of ξ_t given ξ_{t-1} = x."""
        return Gaussian(self.intercept + self.slope @ one_value(self, x)[0], self.covariance)
