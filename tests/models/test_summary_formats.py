import csv
import io

import pandas as pd
import pytest

import dlreg
from tests.data.plants import table


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@SUM(A1)", "\t=x", '=F("a,b")'])
def test_no_cell_of_a_csv_is_a_formula(name):
    data = table()
    exog = pd.DataFrame({"one": 1.0, name: -data.x})
    result = dlreg.DW(data.y.rename(name), exog).fit()
    summaries = result.summary(title=name), result.summary2(title=name)
    for summary in (*summaries, result.get_margeff().summary()):
        rows = list(csv.reader(io.StringIO(summary.as_csv())))
        cells = [cell for row in rows for cell in row if name.strip() in cell]
        assert len(cells) >= 2 and all(cell.startswith("'") for cell in cells)
        (numbers,) = (row[1:] for row in rows if len(row) == 7 and row[0] in cells)
        assert float(numbers[0]) < 0
