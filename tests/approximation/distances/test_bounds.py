"""The bounds (8) and (15) against reference values, closed forms and the true distance."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import sqlib as sq

AR = sq.AR1(0, 0.8, stats.norm())
MEAN_ABS = np.sqrt(2 / np.pi)


@pytest.mark.parametrize(("cells", "expected"), [(4, 0.2934), (8, 0.1548), (16, 0.0807)])
def test_reference_values(cells, expected):
    assert sq.distance_bound(AR, sq.quantize(AR, [cells] * 2)) == pytest.approx(expected, rel=5e-3)


def test_every_term_with_one_cell():
    sd = np.sqrt(np.cumsum(0.64 ** np.arange(3)))
    rounding, mismatch = MEAN_ABS * sd, MEAN_ABS * (sd - 1)
    step = MEAN_ABS * np.hypot(0.8 * np.r_[0, sd[:-1]], sd - 1)
    terms = sq.bound_terms(AR, sq.quantize(AR, [1, 1, 1]))
    for name, expected in [("rounding", rounding), ("mismatch", mismatch), ("step", step)]:
        assert terms[name].to_numpy() == pytest.approx(expected, rel=2e-4, abs=1e-7)
    assert terms.bound_8[3] == pytest.approx(step @ [0, 1.8, 1], rel=2e-4)
    expected = rounding @ [0.8 * 1.8, 0.8, 0] + mismatch @ [0, 1.8, 1]
    assert terms.bound_15[3] == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_distance_lies_under_both_bounds(seed):
    rng = np.random.default_rng(seed)
    cells = rng.integers(2, 9, size=rng.integers(2, 5)).tolist()
    if seed % 2:
        process = sq.AR1(rng.normal(), rng.uniform(-1.3, 1.3), stats.norm(0, rng.uniform(0.1, 3)))
        approx = sq.quantize(process, cells)
    else:
        process = sq.GeometricBrownian(10, rng.uniform(0.2, 0.6), rng.normal(0, 0.1))
        approx = sq.quantize(process, cells, floor=1.0)
        approx = approx.skeleton() if seed % 4 else approx
    terms, stages = sq.bound_terms(process, approx), sq.quantile_coupling(process, approx).stages
    assert (stages.cumsum() <= 1.001 * terms.bound_8 + 1e-6).all()
    assert (terms.bound_8 <= 1.001 * terms.bound_15 + 1e-6).all()


def test_a_floor_adds_its_error_at_the_first_stage():
    price = sq.GeometricBrownian(10, 0.4)
    law = stats.lognorm(0.4, scale=10 * np.exp(-0.08))
    expected = law.expect(lambda x: abs(x - 7.2), ub=8)
    bound = sq.distance_bound(price, sq.quantize(price, [3], floor=8.0))
    assert bound == pytest.approx(expected, rel=1e-3)


def test_independent_coordinates_add_up():
    vector = sq.VectorAR([0, 0], 0.8 * np.eye(2), np.diag([1.0, 4.0]))
    terms = sq.bound_terms(vector, sq.quantize(vector, [4, 4]))
    approx = sq.quantize(AR, [4, 4])
    scalar, skeleton = sq.bound_terms(AR, approx), sq.bound_terms(AR, approx.skeleton())
    assert terms.rounding.to_numpy() == pytest.approx(3 * scalar.rounding.to_numpy(), rel=0.01)
    detour = skeleton.mismatch[2] + scalar.rounding[2]
    assert terms.mismatch.to_numpy() == pytest.approx([0, 3 * detour], rel=0.01)
    assert terms.bound_15[2] > 3 * scalar.bound_15[2]


def test_altered_rows_of_a_vector_approximation_are_paid_for():
    vector = sq.VectorAR([0, 0], 0.9 * np.eye(2), np.eye(2))
    approx = sq.quantize(vector, [4, 4])
    wrong = dataclasses.replace(approx, transitions=[approx.transitions[0], np.eye(16)[[0] * 16]])
    assert sq.distance_bound(vector, wrong) > np.abs(wrong.law(2).mean()).sum()
    with pytest.raises(sq.ModelError, match="sq.quantize"):
        sq.distance_bound(vector, approx.skeleton())


def test_a_scalar_and_a_vector_of_one_coordinate_are_not_compared():
    vector = sq.VectorAR([0], [[0.8]], [[1]])
    for process, other in [(AR, vector), (vector, AR)]:
        with pytest.raises(sq.ModelError, match="common start"):
            sq.distance_bound(process, sq.quantize(other, [3, 3]))


def test_an_unknown_constant_is_refused():
    own = sq.StepProcess(0.0, lambda t, x, u: x + u[:, 0])
    with pytest.raises(sq.ModelError, match="lipschitz=K"):
        sq.distance_bound(own, sq.quantize(own, [2, 2]))
