"""Proposals: pytrees with `sample(key, n) -> (n, d)` and `log_prob((n, d)) -> (n,)`."""
