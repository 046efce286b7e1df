"""`entityrt init`, which copies the starter application."""

from pathlib import Path

import entityrt
from entityrt.cli import printing
from entityrt.cli.inputs import InputError
from entityrt.cli.invocation import Invocation, command

_NAME = "registry"


@command()
def init(cli: Invocation) -> None:
    """Copy the starter application into this folder, as registry/. Nothing is overwritten."""
    if Path(f"{_NAME}.py").exists():
        raise InputError(f"{_NAME}.py is here already, and {_NAME}/ would hide it. Run this in another folder.")
    starter = _starter()
    created: list[str] = []
    kept: list[str] = []
    for source in sorted(starter.rglob("*")):
        if source.is_file() and "__pycache__" not in source.parts:
            target = Path(_NAME, source.relative_to(starter))
            (created if _copy(source, target) else kept).append(str(target))
    if cli.json:
        printing.json_line({"created": created, "kept": kept})
        return
    for name in created:
        printing.line(printing.Styled("created ", "green"), name)
    for name in kept:
        printing.line(printing.Styled("kept    ", "yellow"), name, " (it exists already)")
    printing.line('Next: entityrt run /debate/a "Tabs or spaces?"')


def _starter() -> Path:
    """The starter's folder, which is inside the package in a wheel and beside the package in a checkout."""
    package = Path(entityrt.__file__).parent
    packaged = package / "starter" / _NAME
    return packaged if packaged.is_dir() else package.parent / _NAME


def _copy(source: Path, target: Path) -> bool:
    """Copy a file unless the target exists, and return whether it was copied."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with target.open("xb") as file:
            file.write(source.read_bytes())
    except FileExistsError:
        return False
    return True
