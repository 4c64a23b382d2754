"""Record what a release does, for the tests of later ones. Run it with that release installed:

    PYTHONPATH=tests python tests/released/record.py

It writes the interface and the answers as JSON, and a store of each kind into one archive.
"""

import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import programs

import dxtreme as dx
from dxtreme.cli import app
from dxtreme.study.settings import Study

HERE = Path(__file__).parent


def interrupted(work, group):
    """Run some work, and stop it as it is about to write its last group."""
    store = dx.loading.Store
    write = store.write

    def stopping(self, groups):
        if group in groups:
            raise KeyboardInterrupt
        write(self, groups)

    with mock.patch.object(store, "write", stopping):
        try:
            work()
        except KeyboardInterrupt:
            return
    raise AssertionError("it finished")


def write_stores(folder):
    answers = {}
    for name, (source, fit, _) in programs.FITS.items():
        boot = dx.bootstrap(fit(programs.data(source)), 3, store=folder / f"{name}.zarr")
        answers[name] = programs.answers(name, boot)
    fit, heat = dx.fit_maxstable(programs.data("maxima"), dx.Smith()), programs.data("heat")
    fit.save(folder / "saved.zarr")
    interrupted(lambda: dx.bootstrap(fit, 4, store=folder / "checkpoints.zarr"), "bootstrap")

    def sample(name):
        return dx.fit_heatwaves(heat, programs.MARKOV, store=folder / name, **programs.CHAINS)

    answers["mcmc"] = programs.numbers(sample("mcmc.zarr").posterior)
    interrupted(lambda: sample("chains.zarr"), "heatwaves")
    test = programs.stability_test()
    test.save(folder / "test.zarr")
    answers["test"] = programs.numbers(test.statistic)
    programs.write_study(folder)
    subprocess.run([sys.executable, "-m", "dxtreme", "run", "study.toml"], cwd=folder, check=True)
    # The store names its input, which must not be a path of this machine.
    for path in folder.glob("study.zarr/**/.z*"):
        path.write_text(path.read_text().replace(f"{folder}/", ""))
    shutil.rmtree(folder / "maxima.zarr")
    return answers | {"summaries": programs.summaries()}


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    import dxtreme.loading

    interface = {"python": programs.interface(), "command": programs.command_interface(app, Study)}
    with tempfile.TemporaryDirectory() as name:
        found = write_stores(Path(name))
        with tarfile.open(HERE / "format-1.tar.xz", "w:xz") as archive:
            for store in sorted(Path(name).glob("*.zarr")):
                archive.add(store, store.name, filter=anonymous)
    for name, tables in {
        "interface": interface["python"] | {"command": interface["command"]},
        "answers": found,
    }.items():
        rows = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in tables.items())
        (HERE / f"{name}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
