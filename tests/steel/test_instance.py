"""Instance files as people save them, and as they mistype them."""

import codecs
import re
from dataclasses import fields, replace
from importlib.resources import files

import numpy as np
import pytest

import sqlib as sq
from sqlib import steel

TEXT = files("sqlib.steel").joinpath("steel.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (b"", "cp1250"),
    ],
)
def test_encodings_and_line_ends_do_not_matter(tmp_path, mark, encoding, newline):
    path = tmp_path / "mine.toml"
    path.write_bytes(mark + TEXT.replace("\n", newline).encode(encoding))
    mine, packaged = steel.load(path), steel.load()
    assert mine.price == 24.29
    for field in fields(mine):
        assert np.array_equal(getattr(mine, field.name), getattr(packaged, field.name))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("volatility = 0.439", "volatilty = 0.439", "volatilty: write allowance.volatility"),
        ("horizon = 2", "horizon = 2\ncolour = 3", "Unknown key colour: remove it"),
        ("persistence = 0.5", "", "Missing: demand.persistence"),
        ("price = 24.29", 'price = "24.29"', "allowance.price is '24.29'"),
        ("price = 24.29", "price = true", "allowance.price is True"),
        ("price = 24.29", "price = 24,29", "not valid TOML"),
        ("price = 24.29", "price = nan", "allowance.price holds NaN"),
        ("price = 24.29", "price = 0", "allowance.price holds 0"),
        ("price = 24.29", "price = [24.29]", "allowance.price has shape (1,)"),
        ("volatility = 0.439", "volatility = 43.9", "allowance.volatility holds 43.9"),
        ("horizon = 2", "horizon = 2.5", "horizon is 2.5"),
        ("tail = 0.2", "tail = 20", "risk.tail is 20"),
        ("[750, 30,", "[750,", "plant.capacity has shape (4,)"),
        ("[750, 30,", "[750, -30,", "plant.capacity holds -30"),
        ("[0.0, 1.0, 0.0, 0.0]", "[0.0, 1.0]", "plant.requirements is not a number or a rect"),
        ("  [0.0, 0.0, 5.847158],\n", "", "demand.factors has shape (3, 3)"),
        ('["plates", "cuts", "profiles", "slabs"]', '"plates"', "products.names is 'plates'"),
        ("persistence = 0.5", "persistence = 1", "demand.persistence holds 1"),
        ("scale = 0.25", "scale = 3", "Demand for plates can fall"),
    ],
)
def test_a_faulty_file_is_refused_by_key(tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(sq.ModelError, match=f"mine.toml.*{re.escape(message)}"):
        steel.load(path)


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    for path in (tmp_path / "absent.toml", tmp_path):
        with pytest.raises(sq.ModelError, match="Cannot read"):
            steel.load(path)


@pytest.mark.parametrize("persistence", [0.5, 0.0, -0.3])
def test_demand_has_the_stated_stationary_covariance(persistence):
    c = replace(steel.load(), persistence=persistence)
    innovation = np.cov(c.signs @ c.loadings.T, rowvar=False, bias=True)
    stationary = sum(persistence ** (2 * lag) * innovation for lag in range(60))
    assert stationary == pytest.approx(c.demand_scale**2 * c.factors @ c.factors.T)
