"""Records the numbers of many fits, so that a restructuring can be shown to change none.

    python benchmarks/snapshot.py record before.json
    python benchmarks/snapshot.py compare before.json

The fits are those of the conformance suite and the reference files. Run it from the project's root.
"""

import argparse
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path.cwd()))
import dlreg
from tests.conformance import common, test_together
from tests.reference.data import frame_for, reference

# A coefficient may move by this share of its error, and anything else by this share of itself.
ROUNDING = 1e-5
_PATH = re.compile(r"\w+ -> -?\w+")


def fits():
    for name in common.CATALOGUE:
        yield f"plain {name}", common.plain_fit(name)
        yield f"together {name}", test_together.fitted(name)[0]
    for file in ("published_fits", "hard_fits", "regression_fits"):
        for number, row in enumerate(reference(file)):
            if (data := frame_for(row["data"])) is not None:
                model = getattr(dlreg, row["family"]).from_formula(
                    row["formula"], data, **row["options"]
                )
                yield f"{file} {number} {row['family']}", model.fit()


def numbers(result):
    return {
        "llf": result.llf,
        "params": result.params.tolist(),
        "bse": result.bse.tolist(),
        # The wording may improve, so only the limit itself is kept.
        "boundary": result.boundary and sorted(set(_PATH.findall(result.boundary))),
        "mean": result.predict().iloc[:3].tolist(),
        "cdf": result.predict(which="cdf", y_values=[0, 2]).iloc[:3].to_numpy().ravel().tolist(),
    }


def differences(old, new):
    if old["boundary"] != new["boundary"]:
        yield f"boundary {old['boundary']} became {new['boundary']}"
    if abs(old["llf"] - new["llf"]) > 1e-6:
        yield f"llf changed by {new['llf'] - old['llf']:+.2g}"
    if (np.abs(np.subtract(old["params"], new["params"])) > ROUNDING * np.array(old["bse"])).any():
        yield "params"
    for key in ("bse", "mean", "cdf"):
        if not np.allclose(old[key], new[key], rtol=ROUNDING, atol=1e-12, equal_nan=True):
            yield key


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    now = {name: numbers(result) for name, result in fits()}
    if arguments.action == "record":
        arguments.file.write_text(json.dumps(now))
        print(f"Recorded {len(now)} fits.")
        return 0
    before = json.loads(arguments.file.read_text())
    changed = {name: found for name in before if (found := [*differences(before[name], now[name])])}
    for name, found in changed.items():
        print(f"{name}: {', '.join(found)}")
    print(f"{len(changed)} of {len(before)} fits changed.")
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main())
