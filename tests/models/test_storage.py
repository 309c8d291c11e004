import copy
import io
import json
import pickle
import subprocess
import sys
import warnings
from dataclasses import fields
from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from joblib import wrap_non_picklable_objects
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse, stats
from statsmodels.genmod.families import links

import dlreg
from dlreg._models.catalogue import CATALOGUE
from dlreg._models.storage import codec, envelope, records
from dlreg._models.storage import states as storage
from dlreg.families import Discretized, Weibull
from tests.data.plants import LLF, table
from tests.data.stored.make import FOLDER, NEW_ROWS, numbers

STORED = sorted(FOLDER.glob("*.pickle"))


class OwnWeibull(dlreg.DW):
    pass


class OwnRoot(links.Power):
    pass


class OnlyTheEntryPoint(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) == ("dlreg", "restore")
        return dlreg.restore


def strict_load(content):
    assert b"dlreg._" not in content.replace(b"\xfe\x01", b".")
    return OnlyTheEntryPoint(io.BytesIO(content)).load()


def saved(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return file.getvalue()


def fit(family=dlreg.DW, **options):
    return family.from_formula("y ~ x + plant", table(), **options).fit()


def assert_same(found, expected, rtol=1e-12):
    for name, value in found.items():
        assert_allclose(value, expected[name], rtol=rtol, atol=rtol * 1e-2, err_msg=name)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_stored_files_give_their_numbers(path):
    result, expected = (
        strict_load(path.read_bytes()),
        json.loads(path.with_suffix(".json").read_text()),
    )
    assert list(result.params.index) == expected.pop("labels")
    assert result.boundary == expected.pop("boundary")
    found = numbers(result)
    assert found.keys() == expected.keys()
    assert_same(found, expected, rtol=1e-7)
    assert f"{result.llf:.3f}" in str(result.summary())


def test_the_present_format_has_fixtures_and_a_path_from_every_older_one():
    assert {path.name.split("_")[0] for path in STORED} == {
        f"format{n}" for n in range(1, storage.FORMAT + 1)
    }
    assert set(storage._MIGRATIONS) == set(range(1, storage.FORMAT))


def test_small_file_predicts_in_a_new_process(tmp_path):
    paths = [tmp_path / "many.pickle", tmp_path / "few.pickle"]
    for path, copies in zip(paths, (1000, 1), strict=True):
        data = pd.concat([table()] * copies).assign(z=lambda d: np.exp(d.x))
        result = dlreg.DW.from_formula("y ~ center(np.log(z)) + plant", data, exposure="t").fit()
        result.save(path, remove_data=True)
        assert len(result.resid) == 12 * copies
    assert paths[0].stat().st_size < 1.1 * paths[1].stat().st_size < 5000
    script = f"""
import json, math, pickle, sys
result, *others = (pickle.load(open(path, "rb")) for path in sys.argv[1:])
means = [result.predict({{"z": [math.e] * 2, "plant": ["a", "b"], "t": [1, 10]}}).tolist()]
print(json.dumps(means + [other.predict({NEW_ROWS}).tolist() for other in others]))
"""
    # These kinds store other predictions than a table of means, or need more columns.
    special = ("competing", "cure", "episodes", "lasso")
    stored = [path for path in STORED if not path.stem.endswith(special)]
    command = [sys.executable, "-c", script, paths[0], *stored]
    output = subprocess.check_output(command, cwd=Path(dlreg.__file__).parents[1])
    means, *others = json.loads(output)
    assert_allclose(means, [0.96757, 30.85223], rtol=1e-5)
    for path, found in zip(stored, others, strict=True):
        expected = json.loads(path.with_suffix(".json").read_text())["predictions"]
        assert_allclose(found, np.array(expected)[:, 0], rtol=1e-7)


COPIERS = [
    lambda x: strict_load(pickle.dumps(x)),
    lambda x: pickle.loads(pickle.dumps(x, protocol=2)),
    copy.deepcopy,
    copy.copy,
]


@pytest.mark.parametrize("copier", COPIERS, ids=["pickle", "protocol 2", "deepcopy", "copy"])
def test_copies_of_models_and_results(copier):
    data = pd.concat([table().head(2).assign(x=np.nan), table()])
    options = {"status": "status", "freq_weights": "w", "offset": 0.1, "exposure": "t"}
    model = dlreg.DW.from_formula("y ~ x + plant", data, **options)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}, "use_t": True}
    result = model.fit(**clusters)
    result.note = "mine"
    expected, twin = numbers(result), copier(result)
    assert type(twin) is type(result)
    assert (twin.note, twin.cov_kwds, twin.mle_retvals) == (
        "mine",
        result.cov_kwds,
        result.mle_retvals,
    )
    assert twin.resid.index.equals(result.resid.index)
    assert_same(numbers(twin), expected)
    assert_same(numbers(copier(model).fit(**clusters)), expected, rtol=1e-7)
    twin.remove_data()
    assert_same(numbers(copier(twin)), expected)
    assert_same(numbers(result), expected)


def test_deep_copy_shares_no_rows():
    result = fit()
    twin = copy.deepcopy(result)
    assert not np.shares_memory(twin.model.exog, result.model.exog)
    assert not np.shares_memory(twin.model.endog, result.model.endog)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_family(name):
    family = CATALOGUE[name]
    model = family(np.arange(7), freq_weights=[22, 30, 26, 17, 9, 4, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model.fit(maxiter=2)
    vars(result._results)["llnull"] = result.llf
    twin = strict_load(saved(result, remove_data=True))
    assert type(twin.model) is family
    assert_equal(twin.natural_params().to_numpy(), result.natural_params().to_numpy())
    assert strict_load(saved(result)).model.loglike(result.params) == model.loglike(result.params)


def test_remove_data():
    model = dlreg.DW.from_formula("y ~ x + plant", table(), exposure="t", freq_weights="w")
    result, other = model.fit(), model.fit()
    expected, text = numbers(other), str(other.summary2())
    result.fittedvalues, result.model.data.frame  # noqa: B018
    result.remove_data()
    result.remove_data()
    assert_same(numbers(result), expected)
    assert str(result.summary2()) == text
    assert len(model.endog) == len(other.fittedvalues) == 12
    for holder in (result._results, result.model, result.model.data):
        assert not [name for name, value in vars(holder).items() if np.shape(value)[:1] == (12,)]
    for name in ("fittedvalues", "resid", "bsejhj", "score_obsv"):
        with pytest.raises(AttributeError, match="remove_data"):
            getattr(result, name)
    for call in (result.predict, result.model.fit):
        with pytest.raises(ValueError, match="remove_data"):
            call()


def test_statsmodels_loads_a_file(tmp_path):
    result, path = fit(), tmp_path / "fit.pickle"
    result.save(path)
    for load in (sm.load, result.load, type(result._results).load):
        assert load(str(path)).llf == pytest.approx(LLF, abs=1e-5)


@pytest.mark.parametrize(
    "link",
    [
        links.Cauchy(),
        links.CDFLink(stats.logistic),
        links.CDFLink(stats.t(5)),
        links.LogC(),
        links.Sqrt(),
        links.NegativeBinomial(0.5),
        links.Probit(),
        OwnRoot(0.25),
    ],
    ids=lambda link: type(link).__name__,
)
def test_link_objects(link):
    model = dlreg.Geometric.from_formula("y ~ 1", table(), links={"p": link})
    params = link(np.array([0.8]))
    expected = stats.geom.logpmf(table().y + 1, 0.2).sum()
    assert strict_load(pickle.dumps(model)).loglike(params) == pytest.approx(expected)


def test_own_class_goes_by_reference(monkeypatch):
    content = saved(fit(OwnWeibull))
    assert type(strict_load(content).model) is OwnWeibull
    monkeypatch.setattr(OwnWeibull, "family", dlreg.NB.family)
    with pytest.raises(ValueError, match="had the parameters"):
        strict_load(content)
    monkeypatch.delattr(sys.modules[__name__], "OwnWeibull")
    with pytest.raises(ImportError, match="OwnWeibull, which cannot be found"):
        strict_load(content)


class Annotated(dlreg.DW):
    def __init__(self, endog, exog=None, unit="days", **options):
        super().__init__(endog, exog, **options)
        self.unit, self.doubled = unit, 2 * self.endog


def test_a_subclass_keeps_its_attributes():
    result = fit(Annotated, unit="weeks")
    model = strict_load(saved(result)).model
    assert model.unit == "weeks" and (model.doubled == 2 * table().y).all()
    model = strict_load(saved(result, remove_data=True)).model
    assert (model.unit, model.doubled) == ("weeks", None)
    result.model.hook = lambda: None
    with pytest.warns(UserWarning, match="'hook' cannot be stored"):
        assert strict_load(saved(result)).model.unit == "weeks"


def test_local_class_can_be_copied_and_sent_but_not_saved(tmp_path):
    class Local(dlreg.DiscreteLifetimeModel):
        family = Discretized(Weibull())

    result = fit(Local)
    by_cloudpickle = pickle.dumps(wrap_non_picklable_objects(result, keep_wrapper=False))
    for twin in (copy.deepcopy(result), pickle.loads(by_cloudpickle)):
        assert twin.model.loglike(twin.params) == pytest.approx(LLF, abs=1e-5)
    path = tmp_path / "precious"
    path.write_text("kept")
    with pytest.raises(ValueError, match=r"cannot be saved.*Local"):
        result.save(path)
    assert path.read_text() == "kept"


def test_local_function_can_be_copied_but_not_saved():
    def doubled(x):
        return 2 * x

    result = dlreg.DW.from_formula("y ~ doubled(x) + plant", table()).fit()
    assert_same(numbers(copy.deepcopy(result)), numbers(result))
    with pytest.raises(ValueError, match="doubled"):
        saved(result)


def test_a_newer_format_is_refused_and_an_older_is_migrated(monkeypatch):
    restore, (version, packed, _) = fit().model.__reduce__()
    with pytest.raises(ValueError, match="Upgrade dlreg"):
        restore(version + 1, envelope.pack(version + 1, {"unknown": "layout"}))
    monkeypatch.setattr(storage, "FORMAT", version + 1)
    monkeypatch.setitem(storage._MIGRATIONS, version, lambda old: old["nested"])
    nested = envelope.pack(version, {"nested": envelope.unpack(version, packed)})
    assert restore(version, nested).nobs == 12


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format1*.pickle")), ids=lambda path: path.stem)
def test_a_file_of_format_1_can_be_saved_again(path):
    old = strict_load(path.read_bytes())
    new = strict_load(saved(old))
    assert_same(numbers(new), numbers(old))
    assert new._fit.is_maximum == ("moments" not in path.name)
    if old.model.data.frame is not None:
        pd.testing.assert_frame_equal(new.model.data.frame, old.model.data.frame)


def test_format_1_keeps_the_types_of_columns():
    frame = sm.load(FOLDER / "format1_constants.pickle").model.data.frame
    assert frame.index.names == ["g", None] and frame["count"].dtype == "Int64"
    assert (str(frame.zoned.dt.tz), frame.month.dtype) == ("Europe/Lisbon", "period[M]")


def test_no_damaged_file_loads():
    content = saved(dlreg.Geometric([0, 1, 3]).fit(), remove_data=True)
    assert content.count(pickle.STOP) == 1
    start, end = content.index(b"\x80\x04"), len(content) - 4
    for position, byte in enumerate(content):
        is_state = start <= position < end
        for bit in [position % 8] if is_state else range(8):
            damaged = content[:position] + bytes([byte ^ 1 << bit]) + content[position + 1 :]
            with pytest.raises(Exception, match="is damaged" if is_state else None):
                pickle.loads(damaged)
        with pytest.raises((pickle.UnpicklingError, EOFError)):
            pickle.loads(content[:position])


def test_a_plain_pickle_has_the_checksum_too():
    result = fit()
    content = pickle.dumps(result)
    assert b"plant[T" in content
    with pytest.raises(ValueError, match="is damaged"):
        pickle.loads(content.replace(b"plant[T", b"plank[T"))


@pytest.mark.parametrize("version", [1, 3])
def test_a_changed_version_is_damage(version):
    with pytest.raises(ValueError, match="is damaged"):
        dlreg.restore(version, envelope.pack(2, {}))


@pytest.mark.parametrize(
    "record",
    [record for record in vars(records).values() if isinstance(record, records.Record)],
    ids=lambda record: record.cls.__name__,
)
def test_every_field_has_a_stored_name(record):
    assert {field.name for field in fields(record.cls)} == set(record.attributes.values())


@pytest.mark.parametrize(
    "value",
    [
        (b"array", 1),
        {b"npy": b"text", (1, 2): {3}, pd.Timestamp("2020-01-01"): frozenset("a")},
        np.float32(0.1),
        np.timedelta64(3, "D"),
        Decimal(10**17 + 1),
        date(2020, 2, 29),
        slice(1, None),
        pd.Series([Decimal(10**17 + 1), None]),
        pd.Series([2**63 + 1, None], dtype="UInt64"),
        pd.Series([True, None], dtype="boolean"),
        sparse.csr_array(np.eye(2, 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_codec_gives_a_value_back(value):
    found = codec.decode(envelope.unpack(2, envelope.pack(2, codec.encode(value))))
    assert type(found) is type(value)
    if isinstance(value, pd.Series):
        pd.testing.assert_series_equal(found, value, check_exact=True)
    elif sparse.issparse(value):
        assert_equal(found.toarray(), value.toarray())
    else:
        assert found == value
