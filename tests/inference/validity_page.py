"""Writes the table of docs/validity.md: ``python -m tests.inference.validity_page``.

Which tools hold comes from the rules in `dlreg._inference.validity`. Which features combine comes
from fitting every two of them.
"""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dlreg
from dlreg._inference import validity

PAGE = Path(__file__).parents[2] / "docs" / "validity.md"

FEATURE_NAMES = {
    "inflation": "zero inflation",
    "hurdle": "a hurdle",
    "cure": "a cure fraction",
    "episodes": "episodes",
    "changing covariates": "episodes whose covariates change",
    "competing risks": "competing risks",
    "smooths": "smooths",
    "random effects": "random effects",
    "crossed effects": "crossed random effects",
    "absorbed effects": "absorbed effects",
    "biased shapes": f"a shape, and under {validity.SHORT_PANEL} rows to an absorbed effect",
    "bias correction": "`bias_correction`",
    "sampling weights": "`prob_weights`",
    "survey design": '`cov_type="survey"`',
    "survey and grouped terms": "a survey and group effects",
    "survey and constraints": "a survey and constraints",
    "survey and competing risks": "a survey and competing risks",
    "robust": "any sandwich",
    "robust, without a survey": "a sandwich, but no survey",
    "dependent rows": "a cluster or HAC sandwich",
    "constraints": "`fit_constrained`",
    "penalty": "`fit_regularized`",
    "moments": "`fit_moments`",
}
TOOL_NAMES = {
    "wald": "Wald tests and intervals",
    "delta method": "contrasts and margins",
    "average": "averages",
    "simulation": "`simulate`",
    "observed information": '`"nonrobust"`',
    "expected information": '`"expected"`',
    "outer product": "`covjac`",
    "sandwich": "sandwiches",
    "serial sandwich": "HAC",
    "criteria": "AIC and BIC",
    "robust criteria": "TIC",
    "ranking": "`compare`",
    "cross-validation": "`cross_validate`",
    "lr": "`llr_pvalue`",
    "lr test": "`lr_test`",
    "submodel tests": "`drop1`",
    "score test": "`score_test`",
    "vuong": "`vuong_test`",
    "profile": "profiles",
    "correlation profile": "profiles of correlations",
    "bootstrap": "row bootstrap",
    "cluster bootstrap": "cluster bootstrap",
    "parametric bootstrap": "parametric bootstrap",
    "bootstrap test": "bootstrap p-values",
    "goodness": "`gof`",
    "moment test": "`test_chisquare_prob`",
    "influence": "`get_influence`",
}

rng = np.random.default_rng(2)
N = 120
DATA = pd.DataFrame({"g": np.arange(N) // 20, "h": np.arange(N) % 3, "t": np.arange(N) % 8})
DATA["x"], DATA["w"] = rng.normal(size=N), rng.uniform(1, 3, N)
life = np.floor(np.exp(1.2 + 0.3 * DATA.x + 0.5 * np.sin(DATA.g)) * rng.weibull(2, N))
life[rng.random(N) < 0.15] = 0
life[rng.random(N) < 0.25] = 30
DATA["y"], DATA["seen"] = life, (life < 30).astype(int)
DATA["kind"] = rng.choice(["wear", "shock"], N)
SPLIT = dlreg.split_episodes(DATA, "y", [3], status="seen")

# What each feature adds to the formula, and to the model's options.
OPTIONS = {
    "inflation": ("", {"zero": "inflate"}),
    "hurdle": ("", {"zero": "hurdle"}),
    "cure": ("", {"cure": True}),
    "sampling weights": ("", {"prob_weights": "w"}),
    "episodes": ("", {"truncation": "truncation", "subject": "subject"}),
    "random effects": (" + (1 | g)", {}),
    "absorbed effects": ("", {"absorb": "h"}),
    "smooths": (" + s(t, k=4)", {}),
    "competing risks": ("", {}),
    "constraints": (" + x", {}),
    "penalty": (" + x", {}),
    "bias correction": ("", {"absorb": "h"}),
    "moments": ("", {}),
}
METHODS = {
    "constraints": lambda model, **how: model.fit_constrained("x = 0.3", **how),
    "penalty": lambda model: model.fit_regularized(0.01),
    "bias correction": lambda model: model.fit(bias_correction=True),
    "moments": lambda model: model.fit_moments(),
}


def fit(features):
    formula = "y ~ 1" + "".join(OPTIONS[name][0] for name in features)
    options = {key: value for name in features for key, value in OPTIONS[name][1].items()}
    data = SPLIT if "episodes" in features else DATA
    if "competing risks" in features:
        causes = data["kind"].where(data["seen"] == 1, "none")
        model = dlreg.CompetingRisks.from_formula(formula, data, causes, family="DR", **options)
    else:
        is_exact = "moments" in features and not {"cure", "episodes"} & set(features)
        family = dlreg.DW if "bias correction" in features else dlreg.DR
        model = family.from_formula(formula, data, status=None if is_exact else "seen", **options)
    if set(features) == {"constraints", "bias correction"}:
        return METHODS["constraints"](model, bias_correction=True)
    methods = [METHODS[name] for name in features if name in METHODS]
    return methods[0](model) if methods else model.fit()


def combine(a, b):
    """Tell whether two features fit together. Any failure but a refusal is raised."""
    pair = {a, b}
    if pair == {"inflation", "hurdle"}:
        return False
    # Each of these is a method of its own, which competing risks lack.
    if len(pair & {"constraints", "penalty", "moments", "competing risks"}) > 1:
        return False
    if "bias correction" in pair and pair & {"penalty", "moments"}:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            result = fit([a, b])
        except ValueError:
            return False
    assert np.isfinite(result.llf), pair
    return True


def tools_text(tools):
    if len(tools) > 2 * len(TOOL_NAMES) / 3:
        others = [name for tool, name in TOOL_NAMES.items() if tool not in tools]
        return f"all but {', '.join(others)}"
    return ", ".join(name for tool, name in TOOL_NAMES.items() if tool in tools)


def table():
    """Write the table, with a line for each feature."""
    clashes = {name: [] for name in FEATURE_NAMES}
    for a, b in itertools.combinations(OPTIONS, 2):
        if not combine(a, b):
            clashes[a].append(b)
            clashes[b].append(a)
    lines = ["| A fit with | Cannot also have | Refuses | Warns at |", "| --- | --- | --- | --- |"]
    for feature, name in FEATURE_NAMES.items():
        own = [rule for rule in validity.RULES if rule.feature == feature]
        refused, warned = (
            {tool for rule in own if rule.refuses == refuses for tool in rule.tools}
            for refuses in (True, False)
        )
        others = ", ".join(FEATURE_NAMES[x] for x in FEATURE_NAMES if x in clashes[feature])
        cells = name, others, tools_text(refused), tools_text(warned)
        lines.append(f"| {' | '.join(cells)} |".replace("|  |", "| |").replace("|  |", "| |"))
    return "\n".join(lines)


def with_table(page):
    """Replace the page's first table."""
    return re.sub(r"(?m)(^\|.*\n)+", lambda _: table() + "\n", page, count=1)


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
