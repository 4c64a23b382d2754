"""Record what a release does, for the tests of later ones. Run it with that release installed:

    PYTHONPATH=tests python tests/released/record.py

It writes the interface and the answers as JSON, and a store of each kind into one archive. The
names of those files end in the release's format of stores.
"""

import contextlib
import functools
import importlib
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import later_programs
import programs

import dxtreme as dx
from dxtreme.cli import app
from dxtreme.io.store import FORMAT_VERSION, Store

HERE = Path(__file__).parent


def interrupted(work, group):
    """Run some work, and stop it as it is about to write its last group."""
    write = Store.write

    def stopping(self, groups):
        if group in groups:
            raise KeyboardInterrupt
        write(self, groups)

    with mock.patch.object(Store, "write", stopping):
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
    return answers | {"summaries": programs.summaries()}


def write_later_stores(folder):
    """The stores and answers of what the second release added."""
    from dxtreme.study.run import run_study
    from dxtreme.study.study_files import read_study

    answers = {"later_summaries": later_programs.summaries()}
    for name, (make_data, fit, _) in later_programs.FITS.items():
        boot = dx.bootstrap(fit(make_data()), 3, store=folder / f"{name}.zarr")
        answers[name] = later_programs.answers(name, boot)
    for name, at in {"storms": {}, "storms_at": later_programs.WARM}.items():
        events = later_programs.storms(folder / f"{name}.zarr", **at)
        answers[name] = later_programs.storm_answers(events)
    with contextlib.chdir(folder):
        for name in later_programs.STUDIES:
            study = read_study(later_programs.write_study(folder, name))
            if name == "stopped":
                interrupted(functools.partial(run_study, study, here=True), "bootstrap")
            else:
                run_study(study, here=True)
    return answers


def remove_inputs(folder):
    """A study names its input, which must not be a path of this machine."""
    shutil.rmtree(folder / "maxima.zarr")
    for path in folder.glob("*.zarr/**/.z*"):
        path.write_text(path.read_text("utf-8").replace(f"{folder}/", ""), "utf-8")


def study_class():
    if FORMAT_VERSION == 1:
        return importlib.import_module("dxtreme.study.settings").Study
    return importlib.import_module("dxtreme.study.study_files").StudyFile


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    interface = programs.interface() | {"command": programs.command_interface(app, study_class())}
    with tempfile.TemporaryDirectory() as name:
        found = write_later_stores(Path(name)) if FORMAT_VERSION > 1 else {}
        found |= write_stores(Path(name))
        remove_inputs(Path(name))
        with tarfile.open(HERE / f"format-{FORMAT_VERSION}.tar.xz", "w:xz") as archive:
            for store in sorted(Path(name).glob("*.zarr")):
                archive.add(store, store.name, filter=anonymous)
    for name, tables in {"interface": interface, "answers": found}.items():
        rows = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in tables.items())
        (HERE / f"{name}-{FORMAT_VERSION}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
