"""The paths of a wake's calls, such as its steps and waits, in the words that a reader knows them by."""

from urllib.parse import unquote

from entityrt.entities.model.journal import COMMIT, stem_of

ATOMIC = "@atomic"


def step_name(path: str) -> str:
    """A call as the code named it: "fetch" for a step, "@wait:approval" for a wait, "@atomic"."""
    return unquote(_escaped_name(path))


def depth_of(path: str) -> int:
    """How many steps a call lies inside."""
    return path.count("/") - 1


def is_bookkeeping(path: str) -> bool:
    """Whether a call only commits, as `commit` and `atomic` do, and so is no step to a reader."""
    return _escaped_name(path) in (COMMIT, ATOMIC)


def trail(path: str) -> str:
    """The steps that lead to a scope, as in "checkout > charge"."""
    return " > ".join(step_name(part) for part in path.split("/")[1:] if not is_bookkeeping(part))


def call_label(path: str) -> str:
    """A call in words, such as "step 'fetch'"."""
    name = step_name(path)
    if not _escaped_name(path).startswith("@"):
        return f"step {name!r}"
    call, _, argument = name.removeprefix("@").partition(":")
    if call == "wait":
        return f"wait for {argument!r}"
    return "wait for a response" if call == "response" else call


def _escaped_name(path: str) -> str:
    return stem_of(path).rpartition("/")[2]
