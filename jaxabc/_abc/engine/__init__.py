"""The compiled core: Algorithms 1 and 2 of the paper as one loop. It knows no sampler by name.

plan, tally = begin(settings, key, state)            # the threshold and the proposal
tally = fill(settings, batches, plan, tally)         # propose, simulate, accept
state, info = finish(settings, state, plan, tally)   # the weights
"""
