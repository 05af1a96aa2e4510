"""The README's example."""

import mixedsel

exam = mixedsel.datasets.load("exam")
results = mixedsel.from_formula(
    "normexam ~ standLRT * sex + intake + schgend + schavg + vr",
    exam,
    re_formula="~standLRT + sex",
    groups="school",
)
print(results.summary())
