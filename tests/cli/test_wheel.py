"""The built wheel, with nothing but what it declares, far from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def files_in(folder):
    found = (path for path in (ROOT / folder).rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(ROOT).as_posix() for path in found}


@pytest.mark.system
@pytest.mark.timeout(900)
def test_the_wheel_holds_every_file_and_runs_the_debate_in_a_clean_environment(tmp_path):
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("ENTITYRT_", "PYTHON"))}
    project, programs = tmp_path / "project", tmp_path / "environment" / "bin"
    project.mkdir()

    def run(*command):
        ended = subprocess.run(command, cwd=project, env=clean, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout

    # This builds the wheel from the source archive, and so tries both.
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if name.startswith("entityrt/")}
    assert packed == files_in("entityrt") | {f"entityrt/starter/{name}" for name in files_in("registry")}

    run(sys.executable, "-m", "venv", programs.parent)
    run(programs / "pip", "install", "--no-compile", wheel)

    run(programs / "entityrt", "init")
    lines = run(programs / "entityrt", "run", "/debate/a", "Tabs or spaces?").splitlines()

    assert sum(" insert arguments " in line for line in lines) == 6
    assert "Tabs or spaces?" in lines[-1]
