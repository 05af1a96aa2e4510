"""One simulated study with a known answer, for the tests of selection."""

import oracles

DATA = oracles.study()
FORMULA = "y ~ x1 + x2 + x3 + x4 + f + h + (x1 + x2 + x3 | g)"
TRUTH = {"Intercept", "x1", "x2", "f"}, {"Intercept", "x1"}


def chosen(results):
    def canonical(terms):
        return {":".join(sorted(term.split(":"))) for term in terms}

    return canonical(results.selected_fixed), canonical(results.selected_random["g"])
