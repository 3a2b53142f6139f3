"""`Model`: a start, a transition and an observation that fit together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .._backend import Array, Record, builder, snapshot, tree_map
from .._linalg.timelines import window
from .._tables.html import html_table
from .._tables.labels import Labels
from .components import Components, added, components_of, distinct
from .gaussians.checks import common_shape, expect
from .gaussians.distributions import Conditional, Gaussian, describe
from .gaussians.nonlinear import Nonlinear
from .gaussians.reading import Priority, unify
from .recipes import Recipe, add, is_elastic
from .roles import as_observation, as_transition
from .stacking import add_observations, side_by_side, stack_gaussians

_NOTES = ("_inputs", "_totals", "_averages", "_intervals", "_dates", "_columns")


def time_length(conditional: Conditional | Nonlinear) -> int:
    return conditional._batch[-1] if conditional._batch else 1


def _along_time(part: Any, cut: Callable[[Array], Array]) -> Any:
    if isinstance(part, Nonlinear):
        return tree_map(lambda x: x if x.ndim == 2 else cut(x), part)
    name = "_mean" if isinstance(part, Gaussian) else "_offset"
    rows = part._replace(**{name: tree_map(lambda x: x[..., None, :], getattr(part, name))})
    rows = tree_map(lambda x: x if x.ndim == 2 else cut(x), rows)
    return rows._replace(**{name: tree_map(lambda x: x[..., 0, :], getattr(rows, name))})


def during(part: Any, start: int, stop: int) -> Any:
    """Cut a stretch of time out of a conditional, or out of a Gaussian with a time axis."""
    return _along_time(part, lambda x: window(x, start, stop))


def at_first_step(part: Any) -> Any:
    """Take its first step alone, without a time axis."""
    return _along_time(part, lambda x: x[..., 0, :, :])


class Model(Record):
    """A Gaussian state-space model, in which any noise may be singular or absent.

    Parameters
    ----------
    initial : Gaussian
        p(x_0), with n entries. Its leading axes are batch axes.
    transition : Conditional or Nonlinear
        p(x_t | x_{t-1}). If it varies in time it has T − 1 entries, and entry t leads from
        x_t to x_{t+1}.
    observation : Conditional or Nonlinear
        p(y_t | x_t), with m rows. If it varies in time it has T entries; y_0 observes x_0.
    names : sequence of str, optional
        One name for each state, for tables and plots.

    Notes
    -----
    `a + b` is the model whose states are those of a and then b, independent of each other,
    and whose observation is the sum of theirs.
    """

    initial: Gaussian
    transition: Any
    observation: Any
    names: tuple[str, ...]
    _inputs: tuple[Labels, ...] = ()
    """The labels of regressions' inputs."""
    _totals: tuple[tuple[int, int | tuple[int, ...], int], ...] = ()
    """The sensors that read totals, each with the length of its period, or of each period, and
    with how many steps the first total covers."""
    _averages: tuple[Array, ...] = ()
    """The coefficients of moving averages, without derivatives."""
    _intervals: tuple[Array, ...] = ()
    """The times between the steps of continuous parts."""
    _dates: tuple[Array, ...] = ()
    """Their times, where those are dates."""
    _columns: tuple[tuple[Any, ...], ...] = ()
    """The names of the sensors, in each table that a part has been learned from."""
    _series: tuple[Any, ...] | None = None
    """For a batch that was fitted to the columns of a table, their names."""
    _unfitted: str | None = None
    """Names the series of a batch for which a fit has found no parameters."""
    _restarted: bool = False
    """Whether the start and the names are the user's, and not those of the recipe."""
    _static = ("names",)
    _aside = (*_NOTES, "_series", "_unfitted", "_restarted")

    @builder
    def __init__(
        self,
        initial: Gaussian,
        transition: Conditional | Nonlinear,
        observation: Conditional | Nonlinear,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        expect("initial", initial, Gaussian, "Wrap it: Gaussian(mean, cov=...).")
        n = initial._mean.shape[-1]
        transition, observation = as_transition(transition, n), as_observation(observation, n)
        names = tuple(f"x{i}" for i in range(n)) if names is None else names
        if isinstance(names, str) or len(set(names)) != n or len(names) != n:
            raise ValueError(
                f"names must be {n} different strings, but got {names!r}. Name each state once."
            )
        parts: dict[str, Any] = dict(
            initial=initial, transition=transition, observation=observation
        )
        unified, priority = unify({name: (part, part._priority) for name, part in parts.items()})
        parts = {
            name: x if x._priority == priority else x._replace(_priority=priority)
            for name, x in zip(parts, unified, strict=True)
        }
        super().__init__(**parts, names=tuple(map(str, names)), _restarted=True)
        batch_of(self)

    @property
    def _recipe(self) -> Recipe | None:
        """How to make the model for other steps, if a part of it depends on them."""
        recipe: Recipe | None = self.observation._made_by
        return recipe if recipe is self.transition._made_by else None

    def _following(self, recipe: Recipe | None) -> Model:
        transition, observation = (
            x._replace(_made_by=recipe) for x in (self.transition, self.observation)
        )
        return self._replace(transition=transition, observation=observation, _restarted=False)

    @property
    def _components(self) -> Components:
        return components_of(self.observation, self.names)

    def _made_of(self, components: Components) -> Model:
        return self._replace(observation=self.observation._replace(_components=components))

    @property
    def _priority(self) -> Priority:
        return self.initial._priority

    @property
    def _sensor_names(self) -> tuple[Any, ...] | None:
        return next((names for names in self._columns if len(names) == sensor_count(self)), None)

    @builder
    def __add__(self, other: Model) -> Model:
        if not isinstance(other, Model):
            return NotImplemented
        require_summands(self, other)
        if sensor_count(self) != sensor_count(other):
            raise ValueError(
                "Models that are added must have as many sensors, but have "
                f"{sensor_count(self)} and {sensor_count(other)}. Give both an observation with "
                "the same rows."
            )
        (a, b), priority = unify(
            {"left": (self, self._priority), "right": (other, other._priority)}
        )
        if (a._recipe or b._recipe) and _clash(a, b) and (is_elastic(a) or is_elastic(b)):
            a, b = _without_steps(a), _without_steps(b)  # until the data say which are meant
        model = make_model(
            stack_gaussians(a.initial, b.initial, priority),
            side_by_side(a.transition, b.transition, priority),
            add_observations(a.observation, b.observation, priority)._replace(
                _components=added(a._components, b._components, state_count(a))
            ),
            distinct([*a.names, *b.names]),
        )
        batch_of(model)
        if self._recipe or other._recipe:
            model = model._following(
                Recipe(add, {"left": snapshot(self), "right": snapshot(other)})
            )
        return model._with_notes_of(a, b)

    def _with_notes_of(self, *sources: Model) -> Model:
        """Keep what the parts have set aside in the models that this one was made from."""
        if not any(vars(x).get(key) for x in sources for key in _NOTES):
            return self
        return self._replace(**{key: sum((getattr(x, key) for x in sources), ()) for key in _NOTES})

    def __radd__(self, other: int) -> Model:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __repr__(self) -> str:
        (n, m), batch = sizes_of(self), batch_of(self)
        notes = [f"batch={batch}"] * bool(batch) + ["time-varying"] * varies_in_time(self)
        notes += ["no times"] * (time_length(self.transition) == 0)
        notes += ["nonlinear"] * (not is_linear(self))
        notes.append(describe(self.initial._mean))
        return f"Model(states={n}, sensors={m or '?'}, {', '.join(notes)})"

    def _repr_html_(self) -> str:
        if not is_linear(self):
            return html_table(repr(self), ["state"], [[name] for name in self.names])
        shares, rows = self._components.shares, []
        for name, share in zip(distinct([x.name for x in shares]), shares, strict=True):
            names = self.names[share.start : share.stop]
            rows.append([name, len(names), ", ".join(names[:4]) + ", …" * (len(names) > 4)])
        return html_table(repr(self), ["part", "states", "names"], rows)


def require_summands(*summands: object) -> None:
    for x in summands:
        if isinstance(x, Model):
            require_linear(
                x,
                "Adding models",
                "Add the linear parts first, and give the sum's initial and transition a Nonlinear "
                "observation.",
            )


def _clash(a: Model, b: Model) -> bool:
    """Tell whether two models vary in time over different numbers of steps."""
    pairs = ((a.transition, b.transition), (a.observation, b.observation))
    return any(len({*map(time_length, pair)} - {1}) > 1 for pair in pairs)


def _without_steps(model: Model) -> Model:
    transition, observation = (during(x, 0, 0) for x in (model.transition, model.observation))
    return model._replace(transition=transition, observation=observation)


def make_model(
    initial: Gaussian, transition: Conditional, observation: Conditional, names: Sequence[str]
) -> Model:
    """Assemble a model from parts that fit together, and have one `Priority`."""
    return Model._make(
        initial=initial, transition=transition, observation=observation, names=tuple(names)
    )


def sizes_of(model: Model) -> tuple[int, int]:
    """The numbers of states and of sensors. A function without noise leaves the last at 0."""
    return model.initial._mean.shape[-1], model.observation._noise.given.shape[-2]


def is_linear(model: Model) -> bool:
    return type(model.transition) is not Nonlinear is not type(model.observation)


def with_sensors(model: Model, m: int) -> Model:
    """Settle their number, if it is open."""
    return (
        model
        if sensor_count(model)
        else model._replace(observation=model.observation._with_rows(m))
    )


def require_linear(model: Model, what: str, remedy: str) -> None:
    if not is_linear(model):
        which = "transition" if isinstance(model.transition, Nonlinear) else "observation"
        raise TypeError(
            f"{what} needs a linear model, but this one's {which} is a Nonlinear. {remedy}"
        )


def varies_in_time(model: Model) -> bool:
    return max(time_length(model.transition), time_length(model.observation)) > 1


def batch_of(model: Model, **more: tuple[int, ...]) -> tuple[int, ...]:
    shapes = {
        "initial": model.initial._batch,
        "transition": model.transition._batch[:-1],
        "observation": model.observation._batch[:-1],
    }
    remedy = "A conditional's last leading axis is time: a constant batch is (B, 1, rows, columns)."
    return common_shape(shapes | more, "batch axes", remedy)


def require_length(model: Model, T: int, why: str, transitions: int | None = None) -> None:
    """Check that whatever varies in time covers T steps."""
    transitions = T - 1 if transitions is None else transitions
    batch_hint = "A batch of constant matrices is written (B, 1, rows, columns)."
    for name, length in (("transition", transitions), ("observation", T)):
        if isinstance(part := getattr(model, name), Nonlinear):
            part._require_inputs(name, length, why)
    if not time_length(model.observation):
        raise ValueError(
            f"The model's parts must cover the same steps, {T} {why}, but do not. Give inputs "
            "and times a row for each step of y, and give a forecast the later ones as inputs= "
            "and times=. Error bars meet y by label only if it is a pandas table."
        )
    if (found := time_length(model.observation)) not in (1, T):
        raise ValueError(
            f"observation must have 1 or {T} entries in time {why}, but has {found}. "
            "A regression's inputs, or whatever else varies in time, must have a row for each "
            f"step, those of a forecast too, which takes them as inputs=. {batch_hint}"
        )
    if (found := time_length(model.transition)) not in (1, transitions):
        remedy = (
            "What varies in time must cover each step, a forecast's too, which takes a "
            f"continuous part's as times=. {batch_hint}"
        )
        if found == 0:
            remedy = (
                "If the times of a continuous part were left open, they are not known here: "
                "give them to the part."
            )
        elif found == T:
            remedy = (
                "Entry t leads from x_t to x_{t+1}: drop the last entry if yours do too (as in "
                "statsmodels), or the first if entry t leads into x_t (as in dynamax)."
            )
        raise ValueError(
            f"transition must have 1 or {transitions} entries in time {why}, but has {found}. "
            f"{remedy}"
        )


def state_count(model: Model) -> int:
    return int(model.initial._mean.shape[-1])


def sensor_count(model: Model) -> int:
    """Return m. It is 0 where a function without noise leaves it to y."""
    return int(model.observation._noise.given.shape[-2])
