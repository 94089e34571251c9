"""The host driver: progress, files, clocks, warnings and exceptions."""
