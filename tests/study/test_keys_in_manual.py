"""The manual names every table and every key of a study file."""

import re
from pathlib import Path

from dxtreme.study.study_files import StudyFile

PAGE = (Path(__file__).parents[2] / "docs" / "study.md").read_text("utf-8")


def test_every_key_is_named():
    schema = StudyFile.model_json_schema()
    tables = [schema, *schema["$defs"].values()]
    keys = {key for table in tables for key in table.get("properties", {})}
    reference = PAGE.split("\n## Keys\n")[1]
    as_code = " ".join(re.findall(r"`([^`]+)`", reference))
    assert "max_distance" in keys
    assert not keys - set(re.findall(r"\w+", as_code)), "Add these to docs/study.md."
