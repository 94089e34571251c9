"""Two-moons with jaxabc, ELFI, pyABC and sbijax, side by side."""
