"""Summaries that are fitted to simulations, and then reduce a data set to a few numbers."""
