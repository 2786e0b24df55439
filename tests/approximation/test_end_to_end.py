"""From each kind of process to a solved and evaluated problem whose optimum is known."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import sqlib as sq

STUDENT = stats.t(3)


def trader(horizon):
    """Hold at most one unit of the sum of the coordinates, and end with none."""

    def stage(s):
        held = s.state("held", initial=0.0)
        income = cp.sum(s.markov) * (held.before - held.after)
        return cp.Problem(cp.Maximize(income), [held.after >= 0, held.after <= (s.t < horizon)])

    return sq.Model(stage, horizon)


def results(process, approx):
    """Return the bound, and the policy's value under the true law."""
    policy = sq.solve(trader(approx.horizon), approx, progress=False)
    return policy.bound, sq.evaluate(policy, process, replications=4).value


# With a slope of one half and a start of zero, a unit pays only at stage 1, where it gains
# half of any negative price.


@pytest.mark.parametrize("frontiers", ["quantile", "tails"])
@pytest.mark.parametrize(("p", "cells", "loss"), [(1, 12, 0.02), (2, 8, 0.03), (3, 6, 0.08)])
def test_correlated_vector_autoregression(p, cells, loss, frontiers):
    covariance = (np.eye(p) + 1) / 2
    process = sq.VectorAR(np.zeros(p), np.eye(p) / 2, covariance)
    optimum = np.sqrt(covariance.sum() / (2 * np.pi)) / 2
    bound, value = results(process, sq.quantize(process, [cells] * 2, frontiers=frontiers))
    assert 1 - loss < value / optimum < 1.01
    coarse, _ = results(process, sq.quantize(process, [cells // 2] * 2, frontiers=frontiers))
    assert abs(bound - optimum) < 0.6 * abs(coarse - optimum)


@pytest.mark.parametrize("frontiers", ["quantile", "tails"])
@pytest.mark.parametrize(
    "process",
    [
        sq.AR1(0.0, 0.5, STUDENT),
        sq.StepProcess(0.0, lambda t, x, u: x / 2 + STUDENT.ppf(u[:, 0])),
    ],
    ids=["AR1", "StepProcess"],
)
def test_student_noise(process, frontiers):
    optimum = STUDENT.expect(lambda x: -x / 2, ub=0)
    bound, value = results(process, sq.quantize(process, [30, 30], frontiers=frontiers))
    assert value == pytest.approx(optimum, rel=0.02)
    assert bound == pytest.approx(optimum, rel=0.1)


def test_empty_cells_change_nothing():
    process = sq.AR1(0.0, 0.5, stats.uniform(-1, 2))
    tight = sq.quantize(process, frontiers=[[0], [0]])
    padded = sq.quantize(process, frontiers=[[-9, 0, 0, 9], [-9, -8, 0, 9]])
    assert results(process, padded) == pytest.approx(results(process, tight))
    # In each cell the policy buys below the price that it expects, not below zero.
    expected = padded.conditional(2, -0.5).mean()
    assert results(process, padded)[1] == pytest.approx((1 - 2 * expected**2) / 8, rel=0.01)


def test_one_cell_forgets_the_slope():
    # The policy expects a price of zero tomorrow, and so counts on twice its true gain.
    process = sq.AR1(0.0, 0.5, stats.uniform(-1, 2))
    assert results(process, sq.quantize(process, [1, 1])) == pytest.approx((1 / 4, 1 / 8), rel=0.02)


@pytest.mark.parametrize("cells", [1, 7])
def test_horizon_one_is_exact(cells):
    process = sq.GeometricBrownian(10, 0.3, drift=0.2)
    bound, value = results(process, sq.quantize(process, [cells]))
    assert bound == pytest.approx(10 * np.expm1(0.2), rel=1e-9)
    assert value == pytest.approx(bound, rel=1e-3)
