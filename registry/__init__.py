"""The starter application. Importing a module adds its entity types to `registry`."""

from . import assistant, debate, dispatcher, map_reduce, pipeline, research, task_board, team_assistant, ticket
from .app import registry

__all__ = [
    "assistant",
    "debate",
    "dispatcher",
    "map_reduce",
    "pipeline",
    "registry",
    "research",
    "task_board",
    "team_assistant",
    "ticket",
]
