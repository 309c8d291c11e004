import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest

import dlreg
from tests.data.plants import BSE, LABELS, PARAMS, separated_table, table

AWKWARD = '<b>5% & $<{#_^~\\|,"c'
TITLE = "R&D <i> 100%"
BOTH = pytest.mark.parametrize("kind", ["summary", "summary2"])


@pytest.fixture(scope="module")
def base():
    return dlreg.DW.from_formula("y ~ x + plant", table()).fit()


@pytest.fixture(scope="module")
def awkward():
    data = separated_table().rename(columns={"y": "n_failed"})
    data["plant"] = data.plant.map({"a": "0", "b": "1", "c": AWKWARD})
    with pytest.warns(dlreg.BoundaryWarning):
        return dlreg.DW.from_formula("n_failed ~ np.power(x, 2) + plant", data).fit(cov_type="HC1")


def numbers_after(label, text):
    line = next(line for line in text.splitlines() if line.startswith(label + " "))
    return [float(word) for word in re.findall(r"-?\d+\.\d+", line)]


@BOTH
def test_printed_numbers(base, kind):
    text = str(getattr(base, kind)())
    for label, value, error in zip(LABELS, PARAMS, BSE, strict=True):
        assert numbers_after(label, text)[:2] == pytest.approx([value, error], abs=6e-4)
    assert numbers_after("alpha", text)[0] == pytest.approx(np.exp(PARAMS[3]), abs=1e-4)
    for pattern in (r"Likelihood: +-28.971\s", r"AIC: +65.943\s", r"Observations: +12\s"):
        assert re.search(pattern, text)
    assert re.search("at the mean covariates", text)


@BOTH
def test_options(base, kind):
    names = np.array(["c", "B", "X", "shape"])
    text = str(getattr(base, kind)(yname="faults", xname=names, title="Mine", alpha=0.1))
    assert all(word in text for word in ("faults", "Mine", "[0.05", "0.95]"))
    expected = PARAMS[2] + np.array([-1.64485, 1.64485]) * BSE[2]
    assert numbers_after("X", text)[-2:] == pytest.approx(expected, abs=6e-4)
    for options in ({"xname": ["one"]}, {"alpha": 95}):
        with pytest.raises(ValueError, match="must"):
            getattr(base, kind)(**options)


def test_float_format(base):
    assert numbers_after("x", str(base.summary2(float_format="%.2f")))[:2] == [0.85, 0.35]
    assert base.summary2().tables[1].loc["x", "Coef."] == base.params["x"]


@BOTH
def test_probability_near_one_is_readable(kind):
    result = dlreg.Geometric([1e6 - 1] * 2 + [5e5 - 1, 15e5 - 1]).fit()
    assert "1 - 1.0e-06" in str(getattr(result, kind)())


@BOTH
def test_probability_that_rounds_to_one_shows_its_gap(kind):
    result = dlreg.DAW.from_formula("periods ~ 1", dlreg.datasets.load("aarset_devices")).fit()
    # So near 1, the loglog link is -log(1 - p).
    coefficient, se = result.params["p2_Intercept"], result.bse["p2_Intercept"]
    expected = np.array([-coefficient, se, -coefficient - 1.959964 * se]) / np.log(10)
    line = re.search(r"log10\(1 - p2\) +loglog(.*)", str(getattr(result, kind)()))[1]
    assert [float(word) for word in line.split()[:3]] == pytest.approx(expected, abs=1e-3)
    found = result.natural_params().loc["p2", "se"]
    assert found == pytest.approx(np.exp(-coefficient) * se, rel=1e-6, abs=0)


@BOTH
@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        (dlreg.DU, {}, ["(integer)"]),
        (dlreg.DW, {"fixed": {"alpha": 1}, "zero": "hurdle"}, ["(fixed)", "Hurdle DW"]),
        (dlreg.Poisson, {"fixed": {"mu": 3}}, ["(fixed)"]),
    ],
)
def test_parameters_without_coefficients(kind, family, options, words):
    built = getattr(family.from_formula("y ~ 1", table(), **options).fit(), kind)()
    for text in (built.as_text(), built.as_latex(), built.as_csv()):
        assert all(word in text for word in words)
    assert words[0] in built.as_html()


@BOTH
def test_csv_keeps_labels_and_notes_whole(awkward, kind):
    rows = list(csv.reader(io.StringIO(getattr(awkward, kind)(title=TITLE).as_csv())))
    by_label = {row[0]: row[1:] for row in rows}
    assert rows[0] == [TITLE]
    for label, value in awkward.params.items():
        assert len(by_label[label]) == 6
        assert float(by_label[label][0]) == pytest.approx(value, abs=1e-4)
    assert f"Boundary: {awkward.boundary}" in by_label


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)
        self.close()

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


@BOTH
def test_html_is_escaped(awkward, kind):
    built = getattr(awkward, kind)(title=TITLE)
    before, page = str(built), Page(built._repr_html_())
    assert page.tags <= {"table", "caption", "tr", "th", "td", "br"}
    assert {*awkward.params.index, f"Boundary: {awkward.boundary}"} <= set(page.texts)
    assert str(built) == before


@BOTH
def test_latex_has_no_bare_special_character(awkward, kind):
    source = getattr(awkward, kind)(title=TITLE).as_latex()
    assert "Boundary: " in source
    plain = re.sub(r"\\[&%$#_{}]|\\text\w+\{\}", "?", source)
    assert not set(plain) & set("%$#_^~<>|")
    assert plain.count("{") == plain.count("}")
    tables = re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end\{tabular\}", plain, re.DOTALL)
    assert len(tables) == 3
    for columns, body in tables:
        rows = [row for row in body.split(r"\\")[:-1] if "multicolumn" not in row]
        assert {row.count("&") for row in rows} == {len(columns) - 1}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, tmp_path):
    options = {"title": TITLE, "xname": ["[a]", "*b", AWKWARD, "[d", "(e"]}
    parts = [awkward.summary(**options).as_latex(), awkward.summary2(**options).as_latex("tab:a")]
    rules = "".join(rf"\let\{rule}rule\hline" for rule in ("top", "mid", "bottom"))
    lines = [r"\documentclass{article}", rules, r"\begin{document}", *parts, r"\end{document}"]
    (tmp_path / "tables.tex").write_text("\n".join(lines))
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "tables"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_an_estimated_integer_is_said_to_be_held():
    counts, remark = [0, 1, 1, 2, 3, 5], "treat the estimated a as known"
    assert remark in str(dlreg.MOU(counts).fit().summary())
    assert remark not in str(dlreg.MOU(counts, fixed={"a": 6}).fit().summary())
