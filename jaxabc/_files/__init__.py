"""The container of every file, and how the shared parts are stored in it."""
