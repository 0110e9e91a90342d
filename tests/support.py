"""What several test files need."""

import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def shared(relative):
    """A path among the outside data, which is not part of the project. Skips if it is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"outside data is absent: ../shared/{relative}")
    return path


def shared_json(relative):
    return json.loads(shared(relative).read_text())


def needs(present, what):
    """Skip for want of a tool on a user's machine, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
