import shutil
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def folder(tmp_path):
    """A copy of the plan folder that suits every model."""
    return shutil.copytree(FIXTURES / "toy_plan", tmp_path / "plan")


@pytest.fixture
def stored_result():
    """What the first release wrote for ``solve crtr`` on that folder."""
    return FIXTURES / "toy_plan_result"
