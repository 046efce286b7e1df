"""What a block declares: the options that every kind takes, and the state and resources among them."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

from pydantic import BaseModel

from entityrt.clock import Duration
from entityrt.entities.model.options import Retry
from entityrt.errors import InvalidDefinition
from entityrt.flows.resources import LEVELS, Level, Resource, placed
from entityrt.flows.state.models import require_model


class BlockOptions(TypedDict, total=False):
    description: str
    """For a model that has the block as a tool. By default, the function's docstring."""
    input_schema: Any
    output_schema: Any
    retry: Retry
    timeout: Duration
    request_state: type[BaseModel]
    session_state: type[BaseModel]
    user_state: type[BaseModel]
    org_state: type[BaseModel]
    sequencer_state: type[BaseModel]
    """What the block uses of the nearest sequencer's state."""
    targets: Mapping[str, type[BaseModel]]
    """What it uses of the state of ancestors, by their names."""
    resources: Mapping[str, Resource]
    """Each in the scope that its definition names."""
    session_resources: Mapping[str, Resource]
    user_resources: Mapping[str, Resource]
    org_resources: Mapping[str, Resource]


@dataclass(frozen=True, slots=True)
class Needs:
    by: str
    """Such as "block 'counter'"."""
    states: Mapping[str, type[BaseModel]] = field(default_factory=dict)
    """By scope, with "sequencer" as a fifth."""
    targets: Mapping[str, type[BaseModel]] = field(default_factory=dict)
    resources: Mapping[Level, Mapping[str, Resource]] = field(default_factory=dict)

    @classmethod
    def of(cls, by: str, options: Mapping[str, Any]) -> "Needs":
        _check_names(by, options)
        given = {name: value for name, value in options.items() if value is not None}
        states = {
            name.removesuffix("_state"): require_model(model, f"`{name}` of {by}")
            for name, model in given.items()
            if name.endswith("_state")
        }
        if not isinstance(targets := given.get("targets", {}), Mapping):
            raise InvalidDefinition(f"`targets` of {by} maps the names of ancestors to models, not {targets!r}.")
        for name, model in targets.items():
            require_model(model, f"Target {name!r} of {by}")
        resources: dict[Level, dict[str, Resource]] = {}
        for at in (None, *LEVELS):
            for level, name, resource in placed(given.get(f"{at}_resources" if at else "resources", {}), at, by):
                resources.setdefault(level, {})[name] = resource
        return cls(by, states, targets, resources)


def _check_names(by: str, options: Mapping[str, Any]) -> None:
    known = list(BlockOptions.__annotations__)
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name.replace("project", "org"), known, n=1, cutoff=0.4)
            hint = f"Did you mean `{close[0]}`?" if close else f"It takes: {', '.join(known)}."
            raise InvalidDefinition(f"There is no option `{name}` for {by}. {hint}")
