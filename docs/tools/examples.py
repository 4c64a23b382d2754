"""Run the examples of the manual, and check or rewrite their outputs and figures.

Usage: examples.py [--write] [PAGE ...]

Each page runs in a process and an empty folder of its own, in which `data` is the real data and
`examples` that folder of the repository. `dx.sample_data` finds its files in `data` too.

A `python` block runs as a cell of a notebook would. Its output is the "Output" block that follows
it, and its figure is the image after that. In a `console` block, each command is followed by its
output. A block whose title is a file name is written to that file. Other blocks are left alone.
"""

import ast
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("DXTREME_DATA", ROOT.parent / "shared" / "data")).resolve()
BLOCK = re.compile(
    r"^```(?P<language>\w+)(?: title=\"(?P<title>[^\"]+)\")?\n(?P<code>.*?)^```\n"
    r"(?:\n```text title=\"Output\"\n.*?^```\n)?"
    r"(?P<image>\n!\[[^\]]+\]\((?P<figure>[^)]+)\)\n)?",
    re.M | re.S,
)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.(\d*))?(?:e([-+]?\d+))?")
DURATION = re.compile(r"\b\d[\d.]* ?(s|min|seconds?|minutes?)\b")
NEEDS_DATA = re.compile(r"data/|sample_data\(|dxtreme sample")
#: Other processors round differently, and a Markov chain then takes another path.
VARIES = "<!-- The numbers of this page vary from machine to machine. -->"


def run_python(code, names):
    """What a cell prints, its warnings, and the value of its last line."""
    import matplotlib.artist

    body, printed = ast.parse(code).body, io.StringIO()
    last = body.pop().value if isinstance(body[-1], ast.Expr) else ast.Constant(None)
    with warnings.catch_warnings(), contextlib.redirect_stdout(printed):
        warnings.showwarning = lambda text, kind, *_, **__: print(f"{kind.__name__}: {text}")
        exec(compile(ast.Module(body, []), "<example>", "exec"), names)
        tree = ast.fix_missing_locations(ast.Expression(last))
        value = eval(compile(tree, "<example>", "eval"), names)
        first = (
            value.flat[0]
            if getattr(value, "dtype", None) == "O" and hasattr(value, "flat")
            else value
        )
        if value is not None and not isinstance(first, matplotlib.artist.Artist):
            print(repr(value))
    return printed.getvalue()


def run_console(code):
    """The same commands, each with what it prints now."""
    shown = ""
    for command in re.findall(r"^\$ ((?:.*\\\n)*.*)", code, re.M):
        done = subprocess.run(
            command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{command}\n{done.stdout}")
        shown += f"$ {command}\n{tidy(done.stdout)}"
    return shown


def tidy(output):
    lines = output.replace(f"{Path.cwd()}/", "").strip("\n").splitlines()
    # A busy machine makes Dask log things that have nothing to do with the example.
    return "".join(f"{line.rstrip()}\n" for line in lines if " - distributed." not in line)


def keep_figure(page, name, write):
    import matplotlib.pyplot as plt
    from PIL import Image

    if len(plt.get_fignums()) != bool(name):
        raise RuntimeError(f"{page.name}: each figure needs one image after its block.")
    if name:
        plt.savefig(picture := io.BytesIO(), dpi=100, bbox_inches="tight")
        if write:  # A palette makes the file about three times smaller.
            Image.open(picture).convert("RGB").quantize(dither=0).save(
                page.parent / name, optimize=True
            )
    plt.close("all")


def rerun(page, write):
    """The text of a page with the outputs that its examples give now."""
    names = {"__name__": "__main__"}

    def replaced(block):
        language, code, image = block["language"], block["code"], block["image"] or ""
        if block["title"]:
            Path(block["title"]).write_text(code, "utf-8")
        elif language == "console":
            return f"```console\n{run_console(code)}```\n{image}"
        elif language == "python":
            output = tidy(run_python(code, names))
            keep_figure(page, block["figure"], write)
            output = output and f'\n```text title="Output"\n{output}```\n'
            return f"```python\n{code}```\n{output}{image}"
        return block[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data").symlink_to(DATA)
        Path("examples").symlink_to(ROOT / "examples")
        return BLOCK.sub(replaced, page.read_text("utf-8"))


def difference(old, new):
    """The first line whose words differ, or a number by more than 2% and its last digit."""
    lines = (DURATION.sub("", text).splitlines() for text in (old + "\n.", new + "\n."))
    for pair in zip(*lines, strict=False):
        words = {"".join(NUMBER.sub("#", line).split()) for line in pair}
        numbers = zip(*(NUMBER.finditer(line) for line in pair), strict=False)
        if len(words) > 1 or (VARIES not in old and not all(close(*two) for two in numbers)):
            return "the page has\n  {}\nbut the example gives\n  {}".format(*pair)
    return None


def close(old, new):
    a, b = (float(number[0].replace(",", "")) for number in (old, new))
    digit = 10.0 ** (int(old[2] or 0) - len(old[1] or ""))
    return abs(a - b) <= 0.02 * abs(a) + 1.01 * digit


def check(page, write):
    """Whether the page is right, and a line about it."""
    old, start = page.read_text("utf-8"), time.perf_counter()
    if not re.search("^```(python|console)$", old, re.M):
        return True, None
    if NEEDS_DATA.search(old) and not DATA.exists():
        return not os.environ.get("DXTREME_REQUIRE_DATA"), "skipped, since it needs the real data"
    new = rerun(page, write)
    if write:
        page.write_text(new, "utf-8")
    fault = None if write else difference(old, new)
    return not fault, fault or f"ran in {time.perf_counter() - start:.0f} s"


def main():
    chosen = [Path(name).resolve() for name in sys.argv[1:] if name != "--write"]
    pages = chosen or [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ.update(MPLBACKEND="agg", COLUMNS="100", PATH=path)
    # The mirror is no address, so a sample that `data` lacks is an error and not a download.
    os.environ.update(DXTREME_SAMPLES="data", DXTREME_SAMPLE_MIRROR="nowhere")
    failed = 0
    with ProcessPoolExecutor(2, max_tasks_per_child=1) as pool:
        jobs = {page: pool.submit(check, page, "--write" in sys.argv) for page in pages}
        for page, job in jobs.items():
            error = job.exception()
            right, note = (False, error.__cause__ or error) if error else job.result()
            failed += not right
            if note:
                print(f"{page.relative_to(ROOT)}: {note}", flush=True)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
