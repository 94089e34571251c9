"""`choose`: the probabilities of models."""
