"""The base of terms and priors: a torch module that may be written like a plain class.

Users' priors were plain classes or dataclasses before they were modules, and must keep working.
They may call no `super().__init__()`, be frozen, or have class attributes as defaults.
"""

import inspect
from abc import ABCMeta
from collections.abc import Callable
from typing import Any

from torch import nn

_REGISTRIES = {"_parameters": nn.Parameter, "_modules": nn.Module}


def _for_fields_only(refuse: Callable[..., None]) -> Callable[..., None]:
    """A frozen dataclass's `__setattr__`, which lets torch set its own attributes."""

    def assign(part: Any, name: str, value: Any) -> None:
        (refuse if name in part.__dataclass_fields__ else Part.__setattr__)(part, name, value)

    return assign


class _PartType(ABCMeta):
    def __new__(cls, name: str, bases: tuple[type, ...], body: dict, **options: Any) -> Any:
        if any(isinstance(base, _PartType) for base in bases):
            # Listed before its own subclass, nn.Module would leave no order of inheritance.
            bases = tuple(base for base in bases if base is not nn.Module)
        return super().__new__(cls, name, bases, body, **options)

    def __setattr__(cls, name: str, value: Any) -> None:
        freezes = name == "__setattr__" and "__dataclass_fields__" in vars(cls)
        super().__setattr__(name, _for_fields_only(value) if freezes else value)

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        part = super().__call__(*args, **kwargs)
        part._register_attributes()
        return part

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """The constructor's signature, which `__call__` would hide."""
        own = inspect.signature(cls.__init__).parameters.values()
        return inspect.Signature(() if cls.__init__ is nn.Module.__init__ else list(own)[1:])


class Part(nn.Module, metaclass=_PartType):
    """A module that registers its parameters and submodules however they were set."""

    def _register_attributes(self) -> None:
        state = vars(self)
        given = dict(state)
        if "_parameters" not in state:
            nn.Module.__init__(self)
        for name, value in given.items():
            for registry, kind in _REGISTRIES.items():
                if isinstance(value, kind):
                    state[registry][name] = state.pop(name)
        try:
            hash(self)
        except TypeError:  # a dataclass, but torch keeps modules in sets
            type(self).__hash__ = object.__hash__  # type: ignore[method-assign]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._register_attributes()

    def __getattribute__(self, name: str) -> Any:
        """Registered attributes come first, since a default on the class would hide them."""
        state = object.__getattribute__(self, "__dict__")
        for registry in _REGISTRIES:
            if name in state.get(registry, ()):
                return state[registry][name]
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        state = vars(self)
        if "_parameters" not in state:  # it is registered once the constructor ends
            return object.__setattr__(self, name, value)
        for registry, kind in _REGISTRIES.items():
            if isinstance(value, kind):
                state.pop(name, None)
                state[registry][name] = value
                return None
            state[registry].pop(name, None)
        return super().__setattr__(name, value)
