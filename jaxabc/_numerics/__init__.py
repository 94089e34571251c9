"""Array and pytree tools that know nothing of ABC."""
