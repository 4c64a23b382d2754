"""Output on terminals that are not UTF-8."""

import io
import sys

import pytest

from dxtreme.errors import warn
from dxtreme.study import inspection

TEXT = "12 kg m⁻² s⁻¹, 3 m³, 30 °C, 5 µg at Zürich and Kraków, 東"
PLAIN = {
    "utf-8": TEXT,
    "cp1252": "12 kg m-2 s-1, 3 m³, 30 °C, 5 µg at Zürich and Kraków, \\u6771",
    "ascii": "12 kg m-2 s-1, 3 m3, 30 degC, 5 ug at Zurich and Krakow, \\u6771",
}


@pytest.fixture(params=PLAIN)
def terminal(request, command, monkeypatch):
    """Call the command. Returns the expected form of `TEXT`, the output and the errors."""

    def call(*arguments):
        streams = [io.TextIOWrapper(io.BytesIO(), request.param) for _ in range(2)]
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", streams[0])
            patch.setattr(sys, "stderr", streams[1])
            command(*arguments)
        for stream in streams:
            stream.seek(0)
        return PLAIN[request.param], *(stream.read() for stream in streams)

    return call


def test_findings_and_warnings(terminal, monkeypatch):
    def describe(*_):
        warn(TEXT)
        return TEXT

    monkeypatch.setattr(inspection, "describe_data", describe)
    plain, output, errors = terminal("inspect", "wind.nc")
    assert output == f"{plain}\n"
    assert errors == f"warning: {plain}\n"


def test_errors(terminal):
    plain, _, errors = terminal("report", TEXT)
    assert errors == f"error: There is no result of dxtreme at {plain}.\n"


@pytest.mark.parametrize("name", ["fit", "attribute", "run", "inspect", "report", "export", "demo"])
def test_help_is_ascii(command, name):
    code, output, _ = command(name, "--help")
    assert code == 0
    assert output.isascii()
