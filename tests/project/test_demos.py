"""Every demo runs in its quick mode, where it asserts a number, and leaves a picture."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

DEMOS = sorted((Path(__file__).parents[2] / "demos").glob("demo_*.py"))

pytestmark = [pytest.mark.serial, pytest.mark.slow]


@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_demo_leaves_a_picture(demo, tmp_path):
    # `make docs` takes its pictures from the same folder.
    output = Path(os.environ.get("DOLFINX_SLOD_PICTURES", tmp_path / "new folder")) / demo.stem
    command = [sys.executable, demo, "--quick", "--output", output]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=280)
    assert run.returncode == 0 and "SLODWarning" not in run.stderr, run.stdout + run.stderr
    pictures = list(output.rglob("*.png"))
    assert pictures
    for path in pictures:
        with Image.open(path) as picture:
            assert np.asarray(picture.convert("L")).std() > 5, f"{path.name} is blank"
