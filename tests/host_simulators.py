"""NumPy simulators in a module of their own, so that worker processes need not import JAX."""


def one_draw(rng, theta):
    return theta + rng.normal(size=1)


def many_draws(rng, thetas):
    return thetas + rng.normal(size=thetas.shape)
