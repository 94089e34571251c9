"""The form of a model's data sets, found from its simulations; and reading data in that form."""

import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program
from jaxabc._driver.driver import Driver
from jaxabc._driver.errors import RunError, with_cause
from jaxabc._files import values
from jaxabc._model import gaps
from jaxabc._model.arrays import is_numeric_list, is_traced, with_containers
from jaxabc._model.forms import in_form_of
from jaxabc._model.labels import has_names
from jaxabc._model.model import summarise
from jaxabc._model.observed import Observed, arrays_of, arrays_of_any_shape, flat
from jaxabc._model.observing import raw_simulations
from jaxabc._model.ragged import room_for
from jaxabc._model.spreadsheets import naming_faults
from jaxabc._model.traced import TracedModel
from jaxabc._numerics.layout import Layout
from jaxabc._results.simulations import Simulations, draws_of, part
from jaxabc._simulating.host.trials import MOST_TRIES, Trials
from jaxabc._simulating.observing import as_observed, has_failed, host_summaries, with_workers
from jaxabc._simulating.stored import as_row

SHORTEST = 12  # An array with fewer rows holds unlike things, so a shorter one is a mistake.
_WHAT = "observed data"
_NO_GAPS = (
    "The model's summary was trained on whole data sets of the simulator's shape. Leave the "
    "summary out, and amortise takes data that are shorter or have gaps."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    template: Any  # Like what the network is given, at its largest.
    is_ragged: tuple[bool, ...] = ()  # For each array, whether the simulations vary in length.
    # The rest serve a model that has a summary.
    example: Any = None  # Of what that takes.
    keeps_shape: bool = True
    makes_nan: bool = False

    @functools.cached_property
    def observed(self) -> Observed:
        """As the back end wants it. Nothing is observed, so all of it is NaN."""
        found = as_observed(self.template, is_derived=self.example is not None)
        return found._replace(summaries=found.summaries * np.nan, is_padded=self.is_ragged)

    def read(self, data: Any, summary: Any, is_simulated: bool = False) -> Any:
        """One data set as a flat vector, with NaN for what it lacks.

        Traced or simulated data that cannot be used give infinity, in place of an error.
        """
        layout, is_quiet, has_gaps = self.observed.layout, is_simulated or is_traced(data), False
        with naming_faults(_WHAT, data):
            data = data if is_traced(data) else as_row(data, self.raw)
            if self.example is not None:
                data = self._as_example(data, summary)
                masks = {} if self.makes_nan else gaps.missing(data)
                if masks and not is_quiet:
                    raise ValueError(f"The {_WHAT}{next(iter(masks))} have gaps. {_NO_GAPS}")
                has_gaps = sum(map(np.any, masks.values())) > 0
                data = self._summarised(data, summary)
            arrays = arrays_of_any_shape(data, layout, _WHAT, self.observed.axes)
            arrays = arrays_of(layout.unflatten(self._padded(arrays)), layout, _WHAT)
        found = flat(arrays, layout)
        if is_quiet or is_traced(found):
            return (jnp if is_traced(found) else np).where(has_gaps, np.inf, found)
        if self.example is None and np.isnan(found).all():
            raise ValueError(f"The {_WHAT} are empty, or all NaN. Check how they were selected.")
        may_lack = self.example is None or self.makes_nan or any(self.is_ragged)
        self.observed._replace(summaries=np.where(np.isnan(found) & may_lack, 0, found)).check()
        return found

    @property
    def raw(self) -> Any:
        """Like what the simulator returns."""
        return self.template if self.example is None else self.example

    def _as_example(self, data: Any, summary: Any) -> Any:
        if isinstance(summary, Program):
            layout = Layout.of(self.example)
            data = layout.unflatten(arrays_of_any_shape(data, layout, _WHAT, ()))
        else:
            data = in_form_of(data, self.example)
        if self.keeps_shape and (own := _shapes(data)) != (usual := _shapes(self.example)):
            raise ValueError(f"The {_WHAT} have the shapes {own}, and not {usual}. {_NO_GAPS}")
        return data

    def _summarised(self, data: Any, summary: Any) -> Any:
        if summary is None:
            raise ValueError(
                "The network takes the model's summary, and the file has no copy of it that can "
                "run here. Load it with jaxabc.load(path, model)."
            )
        if isinstance(summary, Program):
            return self.observed.layout.unflatten(_apply(summary, jax.tree.leaves(data)))
        return with_containers(summary(data))

    def _padded(self, arrays: list[Any]) -> Iterator[Any]:
        layout, lengths = self.observed.layout, dict[int, int]()
        kinds = layout.shapes, layout.leaf_names("data"), self.is_ragged or [False] * len(arrays)
        for array, shape, name, is_ragged in zip(arrays, *kinds, strict=True):
            if not shape or getattr(array, "ndim", None) != len(shape):
                yield array  # Any mismatch has its error.
                continue
            axis, room = row_axis(shape), np.subtract(shape, array.shape)
            if not is_ragged and (np.delete(room, axis).any() or shape[axis] < SHORTEST):
                yield array
                continue
            if room.min() < 0:
                raise ValueError(
                    f"The observed {name} has the shape {array.shape}, and the network was trained "
                    f"for up to {shape}. Train with a simulator that gives the longest data set, "
                    "and with that data set in around=."
                )
            own = array.shape[axis]
            if not is_ragged and (other := lengths.setdefault(shape[axis], own)) != own:
                raise ValueError(
                    f"The observed {name} has {own} rows and another array has {other}, where the "
                    "simulator gives them equal lengths. Put NaN in place of what is missing."
                )
            if room.any() and (self.example is None or is_ragged):
                xp: Any = jnp if is_traced(array) else np
                array = xp.pad(array.astype(float), [(0, x) for x in room], constant_values=np.nan)
            yield array

    def stored(self) -> dict[str, Any]:
        def whole(tree: Any) -> Any:
            return jax.tree.map(values.stored, tree, is_leaf=is_numeric_list)

        flags = np.array(self.is_ragged, bool), np.bool_(self.keeps_shape), np.bool_(self.makes_nan)
        names = "is_ragged", "keeps_shape", "makes_nan"
        return dict(
            zip(names, flags, strict=True),
            template=whole(self.template),
            example=whole(self.example),
        )

    @classmethod
    def of_stored(cls, group: dict[str, Any]) -> "Form":
        template, example = values.restored((group["template"], group["example"]))
        flags = bool(group["keeps_shape"]), bool(group["makes_nan"])
        return cls(template, tuple(group["is_ragged"].tolist()), example, *flags)


def row_axis(shape: tuple[int, ...]) -> int:
    """The first, unless that is short and another is longer."""
    return 0 if shape[0] >= SHORTEST else int(np.argmax(shape))


def _shapes(data: Any) -> list[tuple[int, ...]]:
    return [np.shape(x) for x in jax.tree.leaves(with_containers(data), is_numeric_list)]


@compiled(keep=16)
def _apply(summary: Program, leaves: list[Any]) -> list[Array]:
    return summary(
        [jnp.asarray(x, like.dtype) for x, like in zip(leaves, summary.inputs, strict=True)]
    )


def find_form(
    key: Array,
    model: TracedModel,
    driver: Driver,
    around: list[Any],
    table: Simulations | None,
    stored: Form | None,
) -> tuple[TracedModel, Form]:
    """With a model that is ready to simulate. A `table` stands in for a simulator on the host."""
    if model.simulator is not None:
        return model, _of_compiled(model)
    model, source = copy.copy(model) if table else with_workers(model, driver), model.source
    if stored is not None:
        form = stored
    elif table is not None:
        form = _of_examples(model, draws_of(part(table.data, slice(1000))), around)
    else:
        trials = Trials(key, model)
        examples = [trials.first(), *(trials.another() for _ in range(MOST_TRIES - 1))]
        model.num_trials, model.num_failed_trials = trials.count, trials.num_failed
        form = _of_examples(model, examples, around)
    model.form = model.form._replace(keeps_labels=has_names(form.raw))
    if model.workers and source.summary and not host_summaries(source, form.example)[1]:
        model.workers.summarise_with(model.form.to(source.summary))
    return model, form


def _of_compiled(model: TracedModel) -> Form:
    def zeros(layout: Layout) -> Any:
        return layout.unflatten(map(np.zeros, layout.shapes, layout.dtypes))

    if model.source.summary is None:
        return Form(zeros(model.data))
    is_nan = np.isnan(raw_simulations(model))
    makes_nan = bool(np.any(is_nan.any(axis=1) & ~is_nan.all(axis=1)))
    return Form(zeros(model.summaries), (), zeros(model.data), makes_nan=makes_nan)


def _of_examples(model: TracedModel, examples: list[Any], around: list[Any]) -> Form:
    if not (examples := [x for x in examples if not has_failed(x)]):
        message = "The first simulations all failed. Call the simulator on a draw from the prior."
        raise RunError(with_cause(message, model.first_failure))
    if model.source.summary is None:
        return Form(*room_for(examples, around))
    template = room_for([summarise(model.source, x) for x in examples], [])
    keeps_shape = all(_shapes(x) == _shapes(examples[0]) for x in examples)
    return Form(*template, examples[0], keeps_shape, any(map(gaps.missing, examples)))
