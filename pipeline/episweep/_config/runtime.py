"""What HydraConfig.get() and ${hydra:...} give."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig


class _OnDemand:
    """Stands for a configuration that is built only if someone asks, as that takes longer than a fit."""

    def __init__(self, make: Callable[[], DictConfig]) -> None:
        self._make = make

    @cached_property
    def hydra(self) -> Any:
        return self._make().hydra


@contextmanager
def hydra_config(make: Callable[[], DictConfig]) -> Iterator[None]:
    """A calling program that is a Hydra application itself gets its own back."""
    holder = HydraConfig.instance()
    outer, holder.cfg = holder.cfg, cast(Any, _OnDemand(make))
    try:
        yield
    finally:
        holder.cfg = outer
