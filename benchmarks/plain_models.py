"""The case studies in NumPy and plain Python, written straight from their descriptions.

The tests compare the fast simulators with these in distribution, and the benchmark in speed.
The first two take a batch of parameters; the event-driven ones take one draw.
"""

import random

import numpy as np


def g_and_k(rng: np.random.Generator, locations: np.ndarray) -> np.ndarray:
    """(draws, units) -> the octiles of each unit's 1,000 observations, (draws, units, 9)."""
    position = np.clip(np.linspace(0, 1000, 9) - 0.5, 0, 999)
    neighbours = np.stack([np.floor(position), np.ceil(position)]).astype(int)
    octiles = np.empty((*locations.shape, 9))
    for row, location in zip(octiles, locations, strict=True):
        # The quantile function rises, so it is only needed at the normals that are used.
        z = np.sort(rng.standard_normal((len(location), 1000)))[:, neighbours]
        skew = (1 - np.exp(-0.622 * z)) / (1 + np.exp(-0.622 * z))
        row[:] = location[:, None] + (0.192 * (1 + 0.8 * skew) * (1 + z**2) ** 0.438 * z).mean(1)
    return octiles


def boom_bust(
    rng: np.random.Generator,
    growth_rate: np.ndarray,
    capacity: np.ndarray,
    survival: np.ndarray,
    immigration: np.ndarray,
) -> np.ndarray:
    """Each parameter (draws,) -> the last 250 of 300 population sizes, (draws, 250)."""
    sizes = [np.full(len(capacity), 10)]
    for _ in range(299):
        boom = sizes[-1] <= capacity
        arrivals = rng.poisson(boom * sizes[-1] * (1 + growth_rate) + immigration)
        sizes.append(arrivals + rng.binomial(~boom * sizes[-1], survival))
    return np.array(sizes[50:], float).T


def boom_bust_summaries(sizes: np.ndarray) -> np.ndarray:
    """Mean, variance, skewness and kurtosis of the sizes, their differences and their ratios."""
    summaries = []
    for x in sizes, np.diff(sizes), (sizes[:, 1:] + 1) / (sizes[:, :-1] + 1):
        mean = x.mean(1)
        centred = x - mean[:, None]
        squares = centred * centred
        second, third, fourth = (y.mean(1) for y in (squares, squares * centred, squares * squares))
        variance = second * x.shape[1] / (x.shape[1] - 1)
        with np.errstate(invalid="ignore"):
            summaries += [mean, variance, third / second**1.5, fourth / second**2]
    return np.stack(summaries, axis=1)


def lotka_volterra(rng: random.Random, birth: float, predation: float, death: float) -> np.ndarray:
    """Prey and predators at times 0 to 31, (32, 2); all NaN after more than 100,000 events."""
    prey, predators, time = 50, 100, 0.0
    counts: list[tuple[int, int]] = []
    for _ in range(100_001):
        births, meals, deaths = birth * prey, predation * prey * predators, death * predators
        total = births + meals + deaths
        time += rng.expovariate(total) if total else np.inf
        while len(counts) < time:
            counts.append((prey, predators))
            if len(counts) == 32:
                return np.array(counts, float)
        point = rng.random() * total
        if point < births:
            prey += 1
        elif point < births + meals:
            prey, predators = prey - 1, predators + 1
        else:
            predators -= 1
    return np.full((32, 2), np.nan)


def cell(
    rng: random.Random, motility: float, proliferation: float, start: np.ndarray, num_images: int
) -> np.ndarray:
    """The Hamming distances between successive images, and then the final number of cells."""
    cells = [(row, column) for row, column in np.asarray(start).tolist()]
    occupied = set(cells)

    def attempt(count: int, divides: bool) -> None:
        chosen = int(rng.random() * count)
        down, right = ((0, 1), (1, 0), (0, -1), (-1, 0))[rng.getrandbits(2)]
        row, column = site = (cells[chosen][0] + down, cells[chosen][1] + right)
        if 0 <= row < 27 and 0 <= column < 36 and site not in occupied:
            occupied.add(site)
            if divides:
                cells.append(site)
            else:
                occupied.remove(cells[chosen])
                cells[chosen] = site

    distances = []
    for _ in range(num_images):
        image = set(occupied)
        for _ in range(2):
            count = len(cells)
            for chance, divides in (motility, False), (proliferation, True):
                for _ in range(count if len(cells) < 220 else 0):
                    if rng.random() < chance and len(cells) < 220:
                        attempt(count, divides)
        distances.append(len(image ^ occupied))
    return np.array([*distances, len(cells)], float)
