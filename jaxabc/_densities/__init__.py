"""Densities: proposals, and likelihoods that are fitted to simulations."""
