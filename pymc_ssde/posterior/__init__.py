"""What to do with a trace: paths and forecasts, summaries, relabelling, model choice, plots."""
