"""A generator's settings, as scikit-learn reads, changes and shows them."""

import copy
import functools
import inspect
import pickle
from collections import defaultdict
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, Self, TypedDict, Unpack

import numpy as np

from bclightning.errors import InputError, listing

STRATEGIES = ("auto", "minority", "not minority", "not majority", "all")


class Resampling(TypedDict, total=False):
    """The settings that every generator has. Only `fit_resample` reads them, and it describes them."""

    sampling_strategy: str | float | Mapping[Any, float] | Callable[[Any], Mapping[Any, float]]
    random_state: int | np.random.RandomState | np.random.Generator | None


class Searchable:
    """`get_params`, `set_params` and a repr, from the constructor's arguments.

    Unlike scikit-learn's estimators, a generator may check and convert its arguments and store them under any name.
    So they are noted as they are passed, and `set_params` calls the constructor again.
    """

    sampling_strategy: Any = "auto"
    random_state: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _noting_arguments(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in vars(self).get("_arguments", ()):
            vars(self)["_arguments"][name] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings; with `deep`, also those of the models among them, as `model__name`."""
        noted = vars(self).get("_arguments", {})
        defaults = _RESAMPLING | _defaults(type(self))
        names = [*_defaults(type(self)), *noted, *_RESAMPLING]
        params = {name: noted[name] if name in noted else getattr(self, name, defaults[name]) for name in names}
        if not deep:
            return params
        for name, value in list(params.items()):
            if hasattr(value, "get_params") and not isinstance(value, type):
                params |= {f"{name}__{inner}": setting for inner, setting in value.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Check the new settings and take them, or raise and change nothing. A fit does not outlast its settings."""
        current = self.get_params(deep=False)
        changed: dict[str, Any] = {}
        nested: dict[str, dict[str, Any]] = defaultdict(dict)
        for key, value in params.items():
            name, _, inner = key.partition("__")
            if name not in current or (inner and not hasattr(params.get(name, current[name]), "set_params")):
                raise InputError(f"{type(self).__name__} has no setting {key!r}. It has {listing(self.get_params())}.")
            if inner:
                nested[name][inner] = value
            else:
                changed[name] = value
        for name, settings in nested.items():
            changed[name] = copy.deepcopy((current | changed)[name])
            changed[name].set_params(**settings)
        own = _defaults(type(self))
        resampling = {name: (current | changed)[name] for name in _RESAMPLING if name not in own}
        check_resampling({name: changed[name] for name in changed.keys() & resampling.keys()})
        if changed.keys() - resampling.keys():
            passed = [*_defaults(type(self), inherited=False), *vars(self).get("_arguments", ()), *changed]
            fresh = type(self)(**{name: (current | changed)[name] for name in passed if name not in resampling})
            vars(self).update(vars(fresh))
        vars(self).update(resampling)
        return self

    def extra_repr(self) -> str:
        params = self.get_params(deep=False).items()
        return ", ".join(f"{k}={v!r}" for k, v in params if k not in _RESAMPLING or repr(v) != repr(_RESAMPLING[k]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


_RESAMPLING = {name: getattr(Searchable, name) for name in Resampling.__annotations__}


def check_resampling(settings: Mapping[str, Any]) -> None:
    if unknown := settings.keys() - _RESAMPLING.keys():
        raise TypeError(f"The generator got an unexpected keyword argument {listing(sorted(unknown))}.")
    strategy = settings.get("sampling_strategy", Searchable.sampling_strategy)
    state = settings.get("random_state")
    if isinstance(strategy, Mapping):
        valid = all(_is_ratio(value) or (isinstance(value, Integral) and int(value) > 0) for value in strategy.values())
    elif isinstance(strategy, str):
        valid = strategy in STRATEGIES
    else:
        valid = callable(strategy) or _is_ratio(strategy)
    if not valid:
        raise InputError(
            f"generator.sampling_strategy is {strategy!r}. Set it to a ratio to the largest class (above 0, up to 1), "
            f"a dict with a ratio or a number of rows for each class, or one of {listing(STRATEGIES)}."
        )
    if not isinstance(state, Integral | np.random.RandomState | np.random.Generator | None):
        raise InputError(f"generator.random_state is {state!r}. Set it to a whole number, a NumPy generator or None.")


def _is_ratio(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) <= 1


def _defaults(kind: type, inherited: bool = True) -> dict[str, Any]:
    """The constructor's named arguments, and those of the constructors that it passes its `**keywords` on to."""
    defaults: dict[str, Any] = {}
    for constructor in (vars(base)["__init__"] for base in kind.__mro__ if "__init__" in vars(base)):
        parameters = list(inspect.signature(constructor).parameters.values())[1:]
        for p in parameters:
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
                defaults.setdefault(p.name, None if p.default is p.empty else p.default)
        if not (inherited and any(p.kind is p.VAR_KEYWORD and p.annotation != Unpack[Resampling] for p in parameters)):
            break
    return defaults


def _noting_arguments(constructor: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(constructor)

    @functools.wraps(constructor)
    def construct(self: Searchable, /, *args: Any, **keywords: Any) -> None:
        constructor(self, *args, **keywords)
        bound = signature.bind(self, *args, **keywords)
        noted = _Arguments()
        bound.apply_defaults()
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                noted |= {key: setting for key, setting in value.items() if key not in _RESAMPLING}
            elif kind is not inspect.Parameter.VAR_POSITIONAL:
                noted[name] = value
            elif value:  # the parent's constructor, which ran inside this one, knew their names
                noted = _Arguments(vars(self).get("_arguments", {}) | noted)
        vars(self).pop("_arguments", None)  # last among the attributes, so that a deep copy finds their copies
        vars(self)["_arguments"] = noted

    return construct


class _Arguments(dict[str, Any]):
    """An argument that the generator itself does not keep must not make it costly or impossible to copy or pickle."""

    def __deepcopy__(self, copies: dict[int, Any]) -> "_Arguments":
        return _Arguments({name: copies.get(id(value), value) for name, value in self.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arguments, ({name: value for name, value in self.items() if _picklable(value)},)


def _picklable(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # each type refuses in its own way
        return False
    return True
