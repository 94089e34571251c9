"""Cell motility and proliferation on a lattice (Price et al. 2018).

A time step that starts with K cells has K turns at moving and then K turns at dividing. A turn
is taken with probability `motility` or `proliferation`: a random one of the K cells then moves,
or puts a daughter, onto a random neighbouring site, if that is on the lattice and empty. There
are two time steps between images, and the lattice freezes on reaching 220 cells.

The simulator skips from one turn that is taken to the next, by geometric gaps, and keeps the
lattice in the bits of 32 integers.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc._abc.distance import Euclidean
from jaxabc._abc.thresholds import Percentile
from jaxabc._model import Model
from jaxabc._numerics.streams import run_events, seed_from
from jaxabc.simulators._pool import pooled_while_loop
from jaxabc.tasks._task import Task, read_array, simulated_task, uniform_prior

_TRUTH = {"motility": 0.36, "proliferation": 0.001}
_PRIOR = uniform_prior(dict.fromkeys(_TRUTH, 0), dict.fromkeys(_TRUTH, 1))
_ROWS, _COLUMNS = 27, 36
_STRIDE = _ROWS + 1  # site = stride * column + row, with a wall between columns
_WORDS = 32
_START_ROWS, _START_CELLS, _MAX_CELLS = 13, 110, 220
_PHASES = 4  # between two images: move, divide, move, divide
_CHUNK, _LANES = 32, 128

# The paper stops by eye, at an acceptance rate of 1 or 2%. The unit of its thresholds rests on a
# few rare pilot draws. With 145 summaries it varies by a tenth, and a run ends at the paper's last
# threshold or iteration. With more it varies too much for that, and a run ends just after the
# rate falls below the percentile, since each forced step of the rule then cuts it several times
# over. The limit is under 25%, which is the rate of iteration 1.
_SCHEDULES = {
    145: {"thresholds": Percentile(1, initial=788.0, final=97.1), "max_iterations": 5},
    289: {"thresholds": Percentile(25), "min_acceptance_rate": 0.2},
    433: {"thresholds": Percentile(25, initial=8085.0), "min_acceptance_rate": 0.2},
}


def cell(num_summaries: int = 145, *, observed: Any = None, start: Any = None) -> Task:
    """Cells that spread over a 27 by 36 lattice, with parameters `motility` and `proliferation`.

    Args:
        num_summaries: 145, 289 or 433, for 12, 24 or 36 hours of an image every five minutes.
        observed: the number of sites that differ between each image and the one before, and
            then the final number of cells.
        start: (cells, 2), the row and column of each cell at the start, counted from 0. By
            default, 110 random sites in the first 13 rows.
    """
    if num_summaries not in _SCHEDULES:
        raise ValueError(f"num_summaries is {num_summaries!r}. Give 145, 289 or 433.")
    sites = _random_start() if start is None else _read_start(start)
    model = Model(_PRIOR, _simulator(int(num_summaries) - 1), args=sites)
    settings = {
        "num_particles": 1000,
        **_SCHEDULES[num_summaries],
        "distance": Euclidean(scale="mad", pilot=10_000),
    }
    if observed is None:
        return simulated_task(model, settings, _TRUTH)
    expected = f"summaries of shape ({num_summaries},), or change num_summaries"
    summaries = read_array(observed, "observed", expected, (num_summaries,))
    return Task(model, jnp.asarray(summaries), settings)


def _random_start() -> np.ndarray:
    # Unlike its newer generators, NumPy's RandomState is the same in every version.
    sites = np.random.RandomState(0).choice(_START_ROWS * _COLUMNS, _START_CELLS, replace=False)
    return np.stack(np.divmod(sites, _COLUMNS), axis=1).astype(np.int32)


def _read_start(start: Any) -> np.ndarray:
    expected = "a row (0 to 26) and a column (0 to 35) for each of 1 to 219 cells"
    sites = read_array(start, "start", expected)
    if sites.shape[1:] != (2,) or not 0 < len(sites) < _MAX_CELLS:
        raise ValueError(f"start has shape {sites.shape}. Give {expected}.")
    if np.any((sites % 1 != 0) | (sites < 0) | (sites >= (_ROWS, _COLUMNS))):
        raise ValueError(f"start has a position that is not on the lattice. Give {expected}.")
    if len(np.unique(sites, axis=0)) < len(sites):
        raise ValueError("start has two cells on one site. Give each a site of its own.")
    return sites.astype(np.int32)


class _Dish(NamedTuple):
    lattice: Array  # (words,), a bit for each site, set for cells and for walls
    sites: Array  # (max cells,)
    num_cells: Array
    num_turns: Array  # in this phase
    turn: Array
    phase: Array


class _Experiment(NamedTuple):
    dish: _Dish
    image: Array  # the lattice when it was last recorded
    distances: Array
    num_images: Array
    num_chunks: Array


@cache
def _simulator(num_images: int) -> Any:
    """One object for each length, so that it is traced only once."""
    return jax.jit(partial(_simulate, num_images))


def _simulate(num_images: int, key: Array, theta: dict[str, Array], start: Array) -> Array:
    seed = seed_from(key)
    chances = jnp.array([theta["motility"], theta["proliferation"]], float)
    valid = ((chances >= 0) & (chances <= 1)).all()
    move_gap, divide_gap = 1 / jnp.abs(jnp.log1p(-chances))

    def advance(experiment: _Experiment) -> _Experiment:
        """Take a chunk of turns, or as many as come before the next image."""
        dish, image, distances, taken, num_chunks = experiment
        dish = run_events(partial(_take_turn, move_gap, divide_gap), dish, seed, num_chunks, _CHUNK)
        due = dish.phase == _PHASES
        changed = lax.population_count(dish.lattice ^ image).sum(dtype=jnp.int32)
        return _Experiment(
            dish=dish._replace(phase=dish.phase % _PHASES),
            image=jnp.where(due, dish.lattice, image),
            distances=distances.at[taken].set(changed),
            num_images=taken + due,
            num_chunks=num_chunks + 1,
        )

    def unfinished(experiment: _Experiment) -> Array:
        return (experiment.num_images < num_images) & (experiment.dish.num_cells < _MAX_CELLS)

    zero, count = jnp.int32(0), jnp.int32(len(start))
    placed = jnp.asarray(_STRIDE * start[:, 1] + start[:, 0], jnp.int32)
    walls = _STRIDE * jnp.arange(_COLUMNS, dtype=jnp.int32) + _ROWS
    filled = jnp.append(placed, walls)
    lattice = jnp.zeros(_WORDS, jnp.uint32).at[filled >> 5].add(_bit(filled))
    dish = _Dish(lattice, jnp.pad(placed, (0, _MAX_CELLS - len(start))), count, count, zero, zero)
    experiment = _Experiment(dish, lattice, jnp.zeros(num_images, jnp.int32), zero, zero)
    end = pooled_while_loop(unfinished, advance, experiment, _LANES)
    return jnp.where(valid, jnp.append(end.distances, end.dish.num_cells).astype(float), jnp.nan)


def _take_turn(
    move_gap: Array, divide_gap: Array, dish: _Dish, exponential: Array, word: Array
) -> _Dish:
    """Skip to the next turn that is taken, or to the next phase if there is none."""
    lattice, sites, num_cells, num_turns, turn, phase = dish
    moving = phase & 1 == 0
    skipped = exponential * jnp.where(moving, move_gap, divide_gap)
    taken = (skipped < num_turns - turn) & (phase < _PHASES)

    chosen = ((word >> 8) * num_turns.astype(jnp.uint32)) >> 24
    source = sites[chosen]
    target = source + jnp.where(word & 1, 1, _STRIDE) * jnp.where(word & 2, 1, -1)
    on_lattice = (target >= 0) & (target < _STRIDE * _COLUMNS)
    empty = (
        lattice.at[target >> 5].get(mode="clip", wrap_negative_indices=False) & _bit(target) == 0
    )
    succeeds = taken & on_lattice & empty & (num_cells < _MAX_CELLS)

    lattice = lattice.at[target >> 5].add(jnp.where(succeeds, _bit(target), 0))
    lattice = lattice.at[source >> 5].subtract(jnp.where(succeeds & moving, _bit(source), 0))
    slot = jnp.where(succeeds, jnp.where(moving, chosen.astype(jnp.int32), num_cells), _MAX_CELLS)
    return _Dish(
        lattice=lattice,
        sites=sites.at[slot].set(target, mode="drop"),
        num_cells=num_cells + (succeeds & ~moving),
        num_turns=jnp.where(taken, num_turns, num_cells),
        turn=jnp.where(taken, turn + skipped.astype(jnp.int32) + 1, 0),
        phase=jnp.minimum(phase + ~taken, _PHASES),
    )


def _bit(site: Array) -> Array:
    return jnp.uint32(1) << (site & 31).astype(jnp.uint32)
