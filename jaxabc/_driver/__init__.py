"""The driver, which owns every method's clock, progress, Ctrl-C and checkpoints."""
