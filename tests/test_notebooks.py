"""The notebooks are stored so that they read well on the repository's page."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_outputs_and_no_path_of_a_machine(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert outputs and all(cell["execution_count"] for cell in cells)
    assert path.stat().st_size < 400_000
    for output in outputs:
        text = [*output.get("text", []), *output.get("data", {}).get("text/plain", [])]
        assert not re.search(r"(?<![\w.])/\w+/\w+", "".join(text))
