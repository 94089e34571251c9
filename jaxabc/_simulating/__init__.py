"""The back end that runs every simulator, and the table that it fills."""
