"""What is computed on first use, in ways that are safe in a forked child."""

import functools
from typing import Any, Self, TypeVar, overload

T = TypeVar("T")


class cached_property(functools.cached_property[T]):  # noqa: TID251
    """The standard cached property, without the lock that it takes in Python 3.11.

    A child that is forked while another thread holds that lock would wait for it for ever.
    Threads that race may each compute the value; all of them get the first that was stored.
    """

    @overload
    def __get__(self, instance: None, owner: type[Any] | None = None) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type[Any] | None = None) -> T: ...

    def __get__(self, instance: object, owner: type[Any] | None = None) -> Self | T:
        if instance is None:
            return self
        return instance.__dict__.setdefault(str(self.attrname), self.func(instance))
