"""Results objects, their summaries, predictions, plots and files."""
