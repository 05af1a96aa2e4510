"""Results objects: inference, prediction, summaries, plots and saving."""
