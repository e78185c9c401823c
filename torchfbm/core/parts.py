"""The base of terms and priors: a torch module that may be written like a plain class.

Users' priors were plain classes or dataclasses before they were modules, and must keep working.
They may call no `super().__init__()`, be frozen, have slots, or have class attributes as defaults.
"""

import functools
import inspect
import types
from abc import ABCMeta
from collections.abc import Callable
from typing import Any, Self

from torch import nn

_REGISTRIES, _KINDS = ("_parameters", "_modules"), (nn.Parameter, nn.Module)


def _for_fields_only(refuse: Callable[..., None]) -> Callable[..., None]:
    """A frozen dataclass's `__setattr__`, which lets torch set its own attributes."""

    def assign(part: Any, name: str, value: Any) -> None:
        (refuse if name in part.__dataclass_fields__ else Part.__setattr__)(part, name, value)

    return assign


def _then_register(restore: Callable[..., None]) -> Callable[..., None]:
    """The `__setstate__` of a frozen dataclass with slots, followed by that of a part."""

    def both(part: Any, state: Any) -> None:
        restore(part, state)
        part._register_attributes()

    return both


_ADAPTERS = {"__setattr__": _for_fields_only, "__setstate__": _then_register}


class _PartType(ABCMeta):
    def __new__(cls, name: str, bases: tuple[type, ...], body: dict, **options: Any) -> Any:
        if any(isinstance(base, _PartType) for base in bases):
            # Listed before its own subclass, nn.Module would leave no order of inheritance.
            bases = tuple(base for base in bases if base is not nn.Module)
        return super().__new__(cls, name, bases, body, **options)

    def __setattr__(cls, name: str, value: Any) -> None:
        """The dataclass decorator adds its methods through this."""
        if "__dataclass_fields__" in vars(cls) and name in _ADAPTERS:
            value = _ADAPTERS[name](value)
        super().__setattr__(name, value)

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        part = super().__call__(*args, **kwargs)
        part._register_attributes()
        return part

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """The constructor's signature, which `__call__` would hide."""
        own = inspect.signature(cls.__init__).parameters.values()
        return inspect.Signature(() if cls.__init__ is Part.__init__ else list(own)[1:])


@functools.cache
def _class_attributes(kind: type) -> list[str]:
    """The names of a class's slots, parameters and modules."""
    kinds = (types.MemberDescriptorType, *_KINDS)
    return [n for base in kind.__mro__ for n, x in vars(base).items() if isinstance(x, kinds)]


def _registered_first(part: nn.Module, name: str) -> Any:
    """A `__getattribute__` that looks among the parameters and submodules before the class."""
    state = object.__getattribute__(part, "__dict__")
    for registry in _REGISTRIES:
        if name in state.get(registry, ()):
            return state[registry][name]
    return object.__getattribute__(part, name)


class Part(nn.Module, metaclass=_PartType):
    """A module that registers its parameters and submodules however they were set."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        nn.Module.__init__(part)
        return part

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """It keeps what a subclass has set before calling it."""
        state = dict(vars(self))
        super().__init__(*args, **kwargs)
        for name in (*_REGISTRIES, "_buffers"):
            vars(self)[name].update(state[name])

    def _register(self, name: str, value: nn.Parameter | nn.Module) -> None:
        vars(self).pop(name, None)
        vars(self)["_modules" if isinstance(value, nn.Module) else "_parameters"][name] = value
        if hasattr(type(self), name):  # a default or a slot, which would hide it
            kind: Any = type(self)
            kind.__getattribute__ = _registered_first

    def _register_attributes(self) -> None:
        """Register those that a dataclass, a pickle or the class itself holds."""
        of_class = {name: getattr(self, name, None) for name in _class_attributes(type(self))}
        for name, value in (vars(self) | of_class).items():
            if isinstance(value, _KINDS):
                self._register(name, value)
        try:
            hash(self)
        except TypeError:  # a dataclass, but torch keeps modules in sets
            type(self).__hash__ = object.__hash__  # type: ignore[method-assign]

    def __getstate__(self) -> Any:
        return object.__getstate__(self)  # torch's own leaves out slots

    def __setstate__(self, state: Any) -> None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        for name, value in ((attributes or {}) | slots).items():
            # A shallow copy gets registries of its own.
            object.__setattr__(self, name, dict(value) if name in _REGISTRIES else value)
        self._register_attributes()

    def __setattr__(self, name: str, value: Any) -> None:
        for registry in _REGISTRIES:
            vars(self)[registry].pop(name, None)
        if isinstance(value, _KINDS):
            self._register(name, value)
        else:
            super().__setattr__(name, value)
