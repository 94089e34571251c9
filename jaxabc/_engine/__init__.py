"""The compiled core: Algorithms 1 and 2 of the paper as one loop. It knows no sampler by name."""
