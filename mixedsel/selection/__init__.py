"""The search for the best model: paths, criteria, local moves and resampling."""
