"""Running the engine from the host, a piece at a time."""
