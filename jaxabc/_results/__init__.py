"""What the methods' results share: the posterior, findings, statistics and exports."""
