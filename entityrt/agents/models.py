"""Chooses the model: the one asked for, else the runtime's, else the environment's, else the offline stand-in."""

import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import anyio

from entityrt.agents.context import load
from entityrt.agents.errors import ModelUnavailable
from entityrt.entities.api.context import Context
from entityrt.entities.model.options import Retry

if TYPE_CHECKING:
    from pydantic_ai.models import Model

MODEL_RETRY = Retry(attempts=6, backoff=0.5, max_backoff=30.0)
"""The default policy for each model request."""

STAND_IN = "stand-in"
"""The model name that selects the stand-in, whatever the environment says."""

STAND_IN_NOTICE = (
    "No model is set, so agents use an offline scripted stand-in. For a real one, pass --model or set ENTITYRT_MODEL."
)

_STAND_IN_PACE = 0.005
"""Seconds for each word, so that a demo lasts long enough to interrupt. The setting `stand_in_pace` overrides it."""


def model_name(given: str | None = None) -> str | None:
    """`given`, else ENTITYRT_MODEL. None means that the stand-in is in use."""
    name = (given or os.environ.get("ENTITYRT_MODEL") or "").strip()
    return None if name in ("", STAND_IN) else name


def check_model(name: str) -> None:
    """Raise `ModelUnavailable`, with one line on what to set or install, unless the name can be used."""
    _build(name)


def _build(name: str) -> "Model":
    from pydantic_ai.models import infer_model

    try:
        return infer_model(name)
    except Exception as error:
        raise ModelUnavailable(f"Cannot use the model {name!r}: {_remedy(error)}") from None


def _remedy(error: Exception) -> str:
    message = " ".join(str(error).split())
    if isinstance(error, ImportError) and (extra := re.search(r"pydantic-ai-slim\[[\w,-]+\]", message)):
        return f"its provider's package is missing. Run `pip install '{extra[0]}'`."
    if variable := re.search(r"`([A-Z][A-Z0-9]*_[A-Z0-9_]+)`", message):
        return f"set the environment variable {variable[1]}."
    if message.startswith("Unknown model") and "Did you mean" not in message:
        return "pydantic-ai does not know it. A name is provider:model, such as 'anthropic:claude-sonnet-5-5'."
    return message


@asynccontextmanager
async def chosen_model(ctx: Context[Any, Any], wanted: "Model | str | None" = None) -> "AsyncIterator[Model]":
    """Open the model for one run. One that is given by name is built here, and the run's requests share its client."""
    from entityrt.agents.scripted import ScriptedModel

    wanted = wanted or ctx.settings.get("model")
    if not isinstance(wanted, str | None):
        yield wanted
    elif name := model_name(wanted):
        try:
            model = await load(partial(_build, name))
        except ModelUnavailable as error:
            model = ScriptedModel(error)  # It fails only if a request is sent, so a replay needs no key.
        await model.__aenter__()
        try:
            yield model
        finally:
            with anyio.CancelScope(shield=True):  # Close the client when the wake is cancelled or parks, too.
                await model.__aexit__(None, None, None)
    else:
        yield ScriptedModel(pace=ctx.settings.get("stand_in_pace", _STAND_IN_PACE))
