"""Calling a `HostSimulator`, on its executor or on this thread."""
