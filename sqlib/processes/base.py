"""What every Markov process offers."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sqlib import _checks
from sqlib._checks import Array
from sqlib.errors import ModelError

MAX_SAMPLE = 100_000_000


class Process(ABC):
    """A Markov process ξ with a known start, driven by uniform shocks as in (12).

    Attributes
    ----------
    start : float or ndarray of shape (p,)
        The value at t = 0.
    shocks : int
        The number of uniform variables that one step takes.
    lipschitz : float or None
        The constant K = E h(U) of condition (13), if it is known.

    Examples
    --------
    >>> import sqlib as sq
    >>> price = sq.GeometricBrownian(start=100, volatility=0.2)
    >>> isinstance(price, sq.Process), price.sample(horizon=3, paths=5, seed=0).shape
    (True, (5, 4))
    """

    # Whether `conditional` takes an array of states.
    broadcasts: ClassVar[bool] = False

    # Subclasses give these as fields or as properties.
    if TYPE_CHECKING:

        @property
        def start(self) -> Any: ...  # noqa: D102
        @property
        def shocks(self) -> int: ...  # noqa: D102
        @property
        def lipschitz(self) -> float | None: ...  # noqa: D102

    @abstractmethod
    def step(self, t: int, x: Array, u: Array) -> Array:
        """Return ξ_t = g_t(x, u).

        Parameters
        ----------
        t : int
            The stage reached, from 1.
        x : ndarray of shape (n,) or (n, p)
            Values at t - 1.
        u : ndarray of shape (n, shocks)
            Numbers strictly between 0 and 1.

        Examples
        --------
        >>> import sqlib as sq
        >>> sq.GeometricBrownian(100, 0.2).step(1, [100.0, 50.0], [[0.5], [0.9]]).round(1)
        array([98. , 63.3])
        """

    @abstractmethod
    def law(self, t: int) -> Any:
        """Return the unconditional law of ξ_t, for t from 1.

        A scalar law has ``cdf``, ``sf``, ``ppf``, ``isf``, ``mean`` and ``var``, as in scipy. A
        vector law has ``mean``, ``var`` and ``marginal(i)``.

        Examples
        --------
        >>> import sqlib as sq
        >>> sq.GeometricBrownian(100, 0.2).law(4).ppf([0.05, 0.95]).round()
        array([ 48., 178.])
        """

    @abstractmethod
    def conditional(self, t: int, x: ArrayLike) -> Any:
        """Return μ_t(x), the law of ξ_t given ξ_{t-1} = x, in the same form as `law`.

        Examples
        --------
        >>> import sqlib as sq
        >>> print(sq.GeometricBrownian(100, 0.2).conditional(4, 80.0).mean().round(6))
        80.0
        """

    def sample(self, horizon: int, paths: int = 1000, seed: int = 0) -> Array:
        """Draw independent paths.

        Parameters
        ----------
        horizon : int
            The last stage.
        paths : int
            The number of paths. A sample may hold 100 million numbers.
        seed : int
            The same seed gives the same paths.

        Returns
        -------
        ndarray of shape (paths, horizon + 1) or (paths, horizon + 1, p)

        Examples
        --------
        >>> import sqlib as sq
        >>> sq.GeometricBrownian(100, 0.2).sample(horizon=2, paths=1, seed=0).round()
        array([[100., 105.,  91.]])
        """
        horizon, paths = stage(self, horizon, "horizon", 0), _checks.count(paths, "paths")
        size = paths * max((horizon + 1) * np.size(self.start), self.shocks)
        if size > MAX_SAMPLE:
            raise ModelError(
                f"The sample would hold {size:,} numbers, and the limit is {MAX_SAMPLE:,}. "
                "Draw fewer paths at a time, with a different seed for each batch."
            )
        rng = np.random.default_rng(_checks.count(seed, "seed", 0))
        values = np.empty((paths, horizon + 1, *np.shape(self.start)))
        values[:, 0] = self.start
        for t in range(1, horizon + 1):
            u = np.maximum(rng.random((paths, self.shocks)), 2.0**-54)
            values[:, t] = self.step(t, values[:, t - 1].copy(), u)
        return values


def stage(process: Process, t: int, name: str = "t", least: int = 1) -> int:
    """Return `t` if the process has such a stage."""
    t = _checks.count(t, name, least)
    last = getattr(process, "horizon", t)
    if t > last:
        raise ModelError(
            f"{name} is {t}, but the process ends at stage {last}. "
            "Ask for fewer stages, or build the process with more."
        )
    return t


def settle(instance: object, **fields: Any) -> None:
    """Store checked fields on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def sequence(values: Any, name: str) -> list[Any]:
    """Return the entries of an argument that has one for each stage."""
    try:
        if isinstance(values, str | dict):
            raise TypeError
        return list(values.to_numpy() if hasattr(values, "to_numpy") else values)
    except TypeError:
        raise ModelError(
            f"{name} is {values!r}. Pass a list with one entry for each stage."
        ) from None


def observations(history: ArrayLike, ndim: int) -> Array:
    """Return a history that is long enough to fit a first-order model and its noise."""
    dates = getattr(history, "index", None)
    if isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex) and not dates.is_monotonic_increasing:
        raise ModelError("history is not in order of date, oldest first. Call sort_index() on it.")
    if isinstance(history, np.ma.MaskedArray):
        history = np.ma.filled(history.astype(float), np.nan)
    values = _checks.finite(history, "history")
    if ndim == 1 and values.shape[1:] == (1,):
        values = values[:, 0]
    if values.ndim != ndim:
        wanted = "one series" if ndim == 1 else "one row per date and one column per series"
        raise ModelError(f"history has shape {values.shape}. Pass {wanted}, oldest first.")
    least = 2 * int(np.prod(values.shape[1:])) + 2
    if len(values) < least:
        raise ModelError(f"history has {len(values)} observations. A fit needs at least {least}.")
    return values


def regress(values: Array) -> tuple[Array, Array, Array]:
    """Return the least-squares intercept, slope and noise covariance of an (n, p) history."""
    before, after = values[:-1], values[1:]
    centre, spread = before.mean(axis=0), np.ptp(values, axis=0)
    scale = np.where(spread > 0, spread, 1)
    x, y = (before - centre) / scale, (after - after.mean(axis=0)) / scale
    if np.linalg.matrix_rank(np.hstack([x, y]), tol=1e-10) < 2 * len(scale):
        raise ModelError(
            "history leaves no noise to fit: a series is constant, follows its past exactly or "
            "repeats the others. Remove that series, or pass a longer history."
        )
    slope = np.linalg.lstsq(x, y)[0].T * scale[:, None] / scale
    intercept = after.mean(axis=0) - slope @ centre
    residuals = after - intercept - before @ slope.T
    return intercept, slope, residuals.T @ residuals / (len(after) - len(scale) - 1)


def one_value(process: Process, x: ArrayLike) -> Array:
    """Return one value of the process as a batch of one."""
    value = _checks.finite(x, "x")
    if value.shape != np.shape(process.start):
        raise ModelError(
            f"x has shape {value.shape}. Pass one value of the process, "
            f"of shape {np.shape(process.start)}."
        )
    return value[None]
