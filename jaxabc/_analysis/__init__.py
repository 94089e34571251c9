"""What is done with a finished run, or with many."""
