import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.design.helpers import build, build_arrays


def both_ways(df, **options):
    """Builders from a formula and from arrays."""
    arrays = {k: df[v] if isinstance(v, str) else v for k, v in options.items()}
    return (lambda: build("y ~ x", df, **options)), (lambda: build_arrays(df.y, df.x, **arrays))


def test_status_and_endog_upper_give_the_same_upper_ends(df):
    upper = np.where(df.status, df.y, np.inf)
    for make in (
        *both_ways(df, status="status", truncation="entry"),
        *both_ways(df, endog_upper=upper),
    ):
        assert_array_equal(make().upper, upper)
    assert build("y ~ x", df, endog_upper="y").upper is None


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("y", -1, {}, "'y' is negative"),
        ("y", 1.5, {}, "'y' is not a whole"),
        ("y", np.inf, {}, "'y' is infinite"),
        ("y", 2e12, {}, "limit of 1e12"),
        ("x", -np.inf, {}, "x.* is infinite"),
        ("w", -1, {"freq_weights": "w"}, "'w'"),
        ("w", np.inf, {"freq_weights": "w"}, "'w'"),
        ("t", 0, {"exposure": "t"}, "'t'"),
        ("t", np.inf, {"offset": "t"}, "'t'"),
        ("status", 2, {"status": "status"}, "'status'"),
        ("entry", 12, {"truncation": "entry"}, "not above.*'entry'"),
        ("entry", 0.5, {"truncation": "entry"}, "'entry'"),
        ("entry", -2, {"truncation": "entry"}, "'entry'"),
        ("top", 11, {"endog_upper": "top"}, "'top'.* is below"),
        ("top", 12.5, {"endog_upper": "top"}, "'top'"),
        ("top", 11, {"truncation_upper": "top"}, "is above.*'top'"),
    ],
)
def test_bad_values_are_named_with_their_row(df, column, value, options, message):
    df = df.assign(top=20).astype({column: float})
    df.loc[5, column] = value
    for make in both_ways(df, **options):
        with pytest.raises(ValueError, match=f"{message}.* in row 5"):
            make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"status": 0}, "every row is right-censored"),
        ({"status": "status", "freq_weights": np.eye(12)[3]}, "every row is right-censored"),
        ({"freq_weights": np.eye(12)[0]}, "only zeros"),
        ({"freq_weights": 0}, "No rows"),
        ({"status": 1, "endog_upper": 20}, "not both"),
        ({"weights": 1}, "freq_weights"),
        ({"exposure": np.ones(5)}, "has 5 rows"),
        ({"exposure": np.ones((12, 2))}, "one column"),
        ({"exposure": "plant"}, "must be numeric"),
    ],
)
def test_unusable_samples_are_refused(df, options, message):
    for make in both_ways(df, **options):
        with pytest.raises(ValueError, match=message):
            make()


def test_missing_must_be_known(df):
    with pytest.raises(ValueError, match="'drop', 'raise' or 'none'"):
        build("y ~ x", df, missing="omit")
