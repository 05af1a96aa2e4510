"""Draw the pictures of the README and the manual."""

from pathlib import Path

import matplotlib.pyplot as plt

import mixedsel
from benchmarks.demo import results

FOLDER = Path(__file__).parents[1] / "docs" / "images"

results.path.plot()[0].figure.savefig(FOLDER / "path.png", dpi=90)
results.plot_stability().figure.savefig(FOLDER / "stability.png", dpi=90)
figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
results.plot_residuals(axes[:2])
results.plot_random_effects("standLRT", ax=axes[2])
figure.savefig(FOLDER / "checks.png", dpi=90)

milk, formula = mixedsel.datasets.load("milk"), "protein ~ bs(Time, df=5) + Diet + (1 | Cow)"
figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained", sharey=True)
for ax, options in zip(axes, ({}, {"correlation": "ar1", "time": "Time"}), strict=True):
    mixedsel.MixedModel.from_formula(formula, milk, **options).fit().plot_autocorrelation(ax=ax)
    ax.set_title("AR(1) noise" if options else "Independent noise")
figure.savefig(FOLDER / "autocorrelation.png", dpi=90)
results.plot_effects("standLRT", by="intake").figure.savefig(FOLDER / "effects.png", dpi=90)

bcg = mixedsel.datasets.load("bcg")
pooled = mixedsel.MixedModel.from_formula("yi ~ 1", bcg, obs_var="vi").fit(tests="knapp-hartung")
figure, axes = plt.subplots(1, 2, figsize=(12, 4.4), layout="constrained")
pooled.plot_forest(bcg["author"], axes[0])
pooled.plot_funnel(axes[1])
figure.savefig(FOLDER / "studies.png", dpi=90)

formula = "normexam ~ standLRT + sex + intake + schgend + schavg + vr + (standLRT | school)"
chosen = mixedsel.from_formula(formula, mixedsel.datasets.load("exam"))
chosen.plot_coefficients(inference="all").figure.savefig(FOLDER / "after-selection.png", dpi=90)

plots = {"correlation": "gaussian", "coordinates": ["latitude", "longitude"], "nugget": True}
field = mixedsel.MixedModel.from_formula(
    "yield ~ variety", mixedsel.datasets.load("wheat2"), **plots
)
field.fit().plot_variogram().figure.savefig(FOLDER / "variogram.png", dpi=90)

offspring = (
    mixedsel.datasets.load("offspring")
    .eval("effect = index")
    .rename(columns={"species": "phylogeny"})
)
related = mixedsel.MixedModel.from_formula(
    "yi ~ 1 + (1 | article) + (1 | effect) + (1 | phylogeny)",
    offspring,
    obs_var="vi",
    level_cov={"phylogeny": mixedsel.datasets.load("offspring_tree")},
)
related.fit().plot_random_effects(group="phylogeny").figure.savefig(FOLDER / "species.png", dpi=90)
