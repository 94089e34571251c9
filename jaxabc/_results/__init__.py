"""What a run returns: the result, its diagnostics, its tables and its file format."""
