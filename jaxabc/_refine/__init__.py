"""Correcting a posterior for its threshold, from simulations already made."""
