"""The cache of compiled code, tried on a small package of kernels in processes of their own."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from dxtreme.kernels import options

MODULES = {
    "constants": "FACTOR = 2.0\n",
    "helpers": """
from dxtreme.kernels import constants
from dxtreme.kernels.options import helper

@helper
def scaled(x):
    return constants.FACTOR * x
""",
    "users": """
from .helpers import scaled
from dxtreme.kernels.options import helper, kernel

@kernel
def plain(x):
    return scaled(x)

def each(x):
    return scaled(x)

def total(x, out):
    out[0] = scaled(x[0] + x[1])
""",
    "apart": """
from dxtreme.kernels.options import kernel

@kernel
def other(x):
    return x + 1
""",
}
USE = """
import json, numpy as np
from dxtreme.kernels import apart, options, users
{before}
total = options.gufunc(users.total, "void(f8[:], f8[:])", "(n)->()")
each = options.ufunc(users.each, "f8(f8)")
values = [users.plain(1.0), each(10.0), total(np.array([40.0, 60.0])), apart.other(1.0)]
hits = [sum(f.stats.cache_hits.values()) for f in (users.plain, apart.other)]
print(json.dumps([values, hits]))
"""
RIGHT, TRIPLED = [2, 20, 200, 2], [3, 30, 300, 2]


@pytest.fixture
def tree(tmp_path):
    kernels = tmp_path / "tree" / "dxtreme" / "kernels"
    kernels.mkdir(parents=True)
    (kernels.parent / "__init__.py").touch()
    for name in ("__init__.py", "options.py", "cache.py", "linking.py", "ahead.py"):
        shutil.copy(Path(options.__file__).with_name(name), kernels)
    for name, text in MODULES.items():
        (kernels / f"{name}.py").write_text(text)
    return tmp_path / "tree"


def start(tree, before=""):
    cache = {"NUMBA_CACHE_DIR": str(tree.parent / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", USE.format(before=before)]
    environment = os.environ | cache | {"PYTHONPATH": str(tree)}
    return subprocess.Popen(command, env=environment, cwd=tree, stdout=subprocess.PIPE)


def finish(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(printed)


def use(tree, before=""):
    return finish(start(tree, before))


def entries(tree):
    return sorted((tree.parent / "cache" / "dxtreme").iterdir())


@pytest.mark.slow
def test_an_edit_recompiles_what_imports_it_and_nothing_else(tree):
    # The file changes under a running process, whose old code must not pass for the new.
    edit = "open('dxtreme/kernels/constants.py', 'w').write('FACTOR = 3.0')"
    assert use(tree, edit) == [RIGHT, [0, 0]]
    assert use(tree) == [TRIPLED, [0, 1]]
    stored = {entry: entry.stat().st_ino for entry in entries(tree)}
    assert use(Path(shutil.copytree(tree, tree.with_name("copy")))) == [TRIPLED, [1, 1]]
    assert {entry: entry.stat().st_ino for entry in entries(tree)} == stored


@pytest.mark.slow
def test_processes_that_compile_in_different_orders_share_one_cache(tree):
    together = [start(tree), start(tree, "apart.other(1); apart.other(1j)")]
    assert [finish(process)[0] for process in together] == [RIGHT, RIGHT]
    # Whichever entries survive a race, a core may meet the loops of other compilations.
    for entry in entries(tree):
        if entry.name.startswith("users.total") and b"__gufunc__" not in entry.read_bytes():
            entry.unlink()
    assert use(tree, "apart.other(np.float32(1))") == [RIGHT, [1, 1]]


@pytest.mark.slow
def test_damaged_entries_are_replaced_and_only_unused_ones_removed(tree):
    use(tree)
    folder, long_ago = entries(tree)[0].parent, (time.time() - 40 * 86_400,) * 2
    for entry in entries(tree):
        content = bytearray(entry.read_bytes())
        content[len(content) // 2] ^= 1
        if entry.name.startswith("users"):
            entry.write_bytes(content[:100] if "each" in entry.name else content)
    (folder / "old.kernel").touch()
    (folder / "foreign.nbi").touch()
    for entry in entries(tree):
        os.utime(entry, long_ago)
    (folder / "recent.kernel").touch()
    assert use(tree, "apart.other(1.0)") == [RIGHT, [0, 1]]
    assert use(tree) == [RIGHT, [1, 1]]
    left = {entry.name for entry in entries(tree)}
    assert left & {"old.kernel", "foreign.nbi", "recent.kernel"} == {"foreign.nbi", "recent.kernel"}


@pytest.mark.slow
def test_kernels_run_where_nothing_can_be_written(tree):
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert use(tree, quota) == [RIGHT, [0, 0]]
    assert entries(tree) == []
    shutil.rmtree(tree.parent / "cache")
    (tree.parent / "cache").touch()
    assert use(tree) == [RIGHT, [0, 0]]


@pytest.mark.slow
def test_processes_that_start_together_compile_an_entry_once(tree):
    processes = [start(tree) for _ in range(3)]
    hits = [finish(process)[1] for process in processes]
    assert [sum(column) for column in zip(*hits, strict=True)] == [2, 2]
    assert all(entry.suffix == ".kernel" for entry in entries(tree))
