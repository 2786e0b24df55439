"""The quadrature against published figures, closed forms and Problem (39) on a fine tree."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import sqlib as sq
from sqlib import steel

RANDOM = steel.load()
FIXED = RANDOM.deterministic()
ONE_SIGN = replace(RANDOM, factors=RANDOM.factors[:, :1])


def worth(incomes, risk):
    """Minus the mean-CVaR of the costs in each row, by the Rockafellar-Uryasev formula."""
    rows, size = incomes.shape
    level = cp.Variable((rows, 1))
    shortfall = cp.sum(cp.pos(level @ np.ones((1, size)) - incomes), axis=1) / size
    lower_tail = level[:, 0] - shortfall / risk.tail
    return (1 - risk.weight) * cp.sum(incomes, axis=1) / size + risk.weight * lower_tail


def on_a_tree(c, prices, margins, limit=None):
    """Problem (39) as one LP, with each law replaced by the means of equally likely strata."""
    edges = stats.norm.ppf(np.linspace(0, 1, prices + 1))
    growth = prices * np.diff(stats.norm.cdf(edges - c.volatility))
    shocks = stats.norm.ppf((np.arange(1000 * margins) + 0.5) / (1000 * margins))
    m = np.maximum(1 + c.margin_volatility * shocks, 0).reshape(margins, -1).mean(axis=1)
    a = c.persistence
    surprises = np.sqrt((1 + a) / (1 - a)) * c.demand_scale * c.signs @ c.factors.T
    demands = np.unique(a * c.demand + (1 - a) * (c.demand + surprises), axis=0)
    p1, d1 = np.tile(c.price * growth, len(demands)), np.repeat(demands, prices, axis=0)

    x0, u0 = cp.Variable(len(c.margin), nonneg=True), cp.Variable(nonneg=True)
    x1, u1 = cp.Variable(d1.shape, nonneg=True), cp.Variable(len(p1), nonneg=True)
    y0, y1 = c.requirements @ x0, x1 @ c.requirements.T
    sales, s2, later = (cp.Variable(len(p1)) for _ in range(3))
    z2 = cp.outer(sales, np.tile(m, prices)) - cp.outer(
        cp.multiply(p1, s2), np.repeat(growth, margins)
    )
    purchase = cp.multiply(p1, u1 - u0 + c.emissions @ y0)
    z1 = cp.outer(later - purchase, np.ones(margins)) + (c.margin @ x0) * np.tile(m, (len(p1), 1))
    constraints = [
        x0 <= c.demand,
        x1 <= d1,
        y0 <= c.capacity,
        y1 <= np.tile(c.capacity, (len(p1), 1)),
        sales == x1 @ c.margin,
        s2 == y1 @ c.emissions - u1,
        later <= c.discount * worth(z2, c.risk),
    ]
    if limit is not None:
        constraints += [u0 <= limit, u1 <= limit]
    total = c.discount * worth(cp.reshape(z1, (1, -1), order="C"), c.risk)[0] - c.price * u0
    return cp.Problem(cp.Maximize(total), constraints).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize(
    ("instance", "value", "allowances", "no_opt", "tolerance"),
    [(FIXED, 63.6847, 383.30, 59.0205, 0.0001), (RANDOM, 61.288, 347.9, 58.554, 0.001)],
)
def test_reference_values(instance, value, allowances, no_opt, tolerance):
    best = steel.optimum(instance)
    assert best.value / 1000 == pytest.approx(value, abs=tolerance)
    assert best.allowances == pytest.approx(allowances, abs=0.1)
    assert steel.optimum(instance, limit=0).value / 1000 == pytest.approx(no_opt, abs=tolerance)


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"price": 110.0}, None),
        ({"price": 110.0}, 0),
        ({"price": 70.0, "capacity": [400, 30, 60, 380, 680]}, 100),
        ({"risk": sq.MeanCVaR(0.1, 0.5), "discount": 0.8, "price": 90.0}, None),
        ({"risk": sq.MeanCVaR(1.0, 0.1), "margin": [43, -5, 109, 3]}, None),
        ({"emissions": [0.3, 0.0368, 0, 0, 0], "price": 120.0}, None),
    ],
)
def test_deterministic_variants_match_a_fine_tree(changes, limit):
    instance = replace(FIXED, **changes)
    expected = on_a_tree(instance, 100, 1, limit)
    assert steel.optimum(instance, limit).value == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "changes",
    [{}, {"price": 70.0, "capacity": [480, 30, 60, 420, 680]}, {"margin_volatility": 0.6}],
)
def test_random_variants_match_a_fine_tree(changes):
    instance = replace(ONE_SIGN, **changes)
    assert steel.optimum(instance).value == pytest.approx(on_a_tree(instance, 20, 15), rel=5e-3)


@pytest.mark.parametrize("discount", [0.96, 1.0])
def test_a_risk_neutral_company_holds_a_put_on_each_product(discount):
    c = replace(FIXED, risk=sq.Expectation(), discount=discount, price=100.0)
    cost, margin = c.price * c.footprint, c.margin
    d = np.log(cost / margin) / c.volatility + c.volatility / 2
    put = margin * stats.norm.cdf(c.volatility - d) - cost * stats.norm.cdf(-d)
    expected = (discount * np.maximum(margin - cost, 0) + discount**2 * put) @ c.demand
    assert steel.optimum(c).value == pytest.approx(expected, rel=1e-6)


def test_an_unbounded_instance_is_refused_and_a_limit_cures_it():
    instance = replace(FIXED, discount=1.4)
    with pytest.raises(sq.UnboundedError, match="true problem is unbounded"):
        steel.optimum(instance)
    best = steel.optimum(instance, limit=5000)
    assert best.allowances == pytest.approx(5000)
    assert best.value == pytest.approx(on_a_tree(instance, 50, 1, 5000), rel=1e-3)


def test_a_company_with_nothing_to_sell_is_worth_nothing():
    assert steel.optimum(replace(FIXED, demand=[0, 0, 0, 0])).value == pytest.approx(0, abs=1e-6)


def test_other_horizons_and_negative_limits_are_refused():
    with pytest.raises(sq.ModelError, match="horizon 2 only"):
        steel.optimum(replace(FIXED, horizon=3))
    with pytest.raises(sq.ModelError, match="limit is -1"):
        steel.optimum(FIXED, limit=-1)
