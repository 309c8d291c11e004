"""Forest fires in Montesinho park by month: fit EDW, and test it against DW."""

import dlreg

df = dlreg.datasets.load("montesinho_fires")

edw = dlreg.EDW.from_formula("fires ~ month", df).fit()
print(edw.summary())

dw = dlreg.DW.from_formula("fires ~ month", df).fit()
print()
print(dlreg.lr_test(dw, edw))
