"""Durable pydantic-ai agents, and the built-in `worker`.

Importing pydantic-ai takes a second or two, so that waits until an agent first runs. Only
`Durability`, `ScriptedModel` and `ToolCall` need it sooner.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from entityrt.agents.context import current_context
from entityrt.agents.errors import ModelFailed, ModelUnavailable, UnknownTool
from entityrt.agents.memory import Conversation, Memory
from entityrt.agents.models import STAND_IN_NOTICE, check_model, model_name
from entityrt.agents.runs import ask, run_agent
from entityrt.agents.tools import ask_entity, schedule, send, spawn_worker, tool, unschedule
from entityrt.agents.worker import WORKER, WorkerArgs

if TYPE_CHECKING:
    from entityrt.agents.durability import Durability
    from entityrt.agents.scripted import ScriptedModel, ToolCall

__all__ = [
    "STAND_IN_NOTICE",
    "WORKER",
    "Conversation",
    "Durability",
    "Memory",
    "ModelFailed",
    "ModelUnavailable",
    "ScriptedModel",
    "ToolCall",
    "UnknownTool",
    "WorkerArgs",
    "ask",
    "ask_entity",
    "check_model",
    "current_context",
    "model_name",
    "run_agent",
    "schedule",
    "send",
    "spawn_worker",
    "tool",
    "unschedule",
]

_LAZY_MODULES = {"Durability": "durability", "ScriptedModel": "scripted", "ToolCall": "scripted"}

if not TYPE_CHECKING:  # Hidden, so that a type checker rejects a misspelt name.

    def __getattr__(name):
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
