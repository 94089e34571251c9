"""`infer`: rounds that learn summaries and their likelihood."""
