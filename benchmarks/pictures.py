"""Draw the pictures of the README and the tutorial."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.demo import results

FOLDER = Path(__file__).parents[1] / "docs" / "images"

results.path.plot()[0].figure.savefig(FOLDER / "path.png", dpi=90)
results.plot_stability().figure.savefig(FOLDER / "stability.png", dpi=90)
figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
results.plot_residuals(axes[:2])
results.plot_random_effects("standLRT", ax=axes[2])
figure.savefig(FOLDER / "checks.png", dpi=90)
