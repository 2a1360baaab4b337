"""Results replace earlier results as a whole, and nothing else."""

import itertools
import os
import pathlib

import meshio
import numpy as np
import pytest
from boxes import box, build

import jaxmor as jm

SOLID = build(box("hexahedron"), degree=1)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, frames, size=1.0):
    ts = None if name.endswith(".vtu") else np.arange(frames)
    jm.fem.write(name, SOLID, np.full((frames, SOLID.order), size), ts)


def contents():
    return {str(x): x.is_file() and x.read_bytes() for x in pathlib.Path().rglob("*")}


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("a.vtu", 1, 2), ("a.xdmf", 2, 3), ("a.pvd", 0, 2), ("a.pvd", 2, 3), ("a.pvd", 4, 2)],
)
def test_an_interrupt_at_any_step_leaves_the_old_or_the_new(name, old, new, monkeypatch):
    """It comes just after each call that finishes or moves a file, until one is the last."""
    if old:
        write(name, old)
    before = contents()
    for step in itertools.count():
        calls = itertools.count()

        def interrupting(function, calls=calls, step=step):
            def call(*arguments):
                function(*arguments)
                if next(calls) == step:
                    raise KeyboardInterrupt

            return call

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            for function in ("fsync", "rename", "replace"):
                patch.setattr(os, function, interrupting(getattr(os, function)))
            write(name, new, 2.0)
        if contents() != before:
            break
    found = contents()
    os.mkdir("fresh")
    monkeypatch.chdir("fresh")
    write(name, new, 2.0)
    assert step > 0 and found == contents()


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf", "a.pvd"])
def test_a_full_disk_leaves_the_old_results(name):
    resource = pytest.importorskip("resource")
    write(name, 4)
    before = contents()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300, limits[1]))
    try:
        with pytest.raises(OSError):
            write(name, 2, 3.0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before


def test_only_frames_that_jaxmor_wrote_are_replaced_or_deleted():
    write("a.pvd", 3)
    for name in ("5.vtu", "notes.txt"):
        pathlib.Path("a_steps", name).write_text("mine")
    write("a.pvd", 2)
    assert sorted(os.listdir("a_steps")) == ["0.vtu", "1.vtu", "5.vtu", "notes.txt"]
    before = contents()
    with pytest.raises(FileExistsError, match="5.vtu, which jaxmor did not write"):
        write("a.pvd", 6)
    assert contents() == before


@pytest.mark.parametrize(("name", "side"), [("bar.vtu", "bar.vtu"), ("bar.xdmf", "bar.h5")])
def test_the_files_of_a_mesh_are_not_replaced(name, side):
    mesh = box("hexahedron")
    meshio.write(name, meshio.Mesh(mesh.points, mesh.cells))
    solid = build(name, fixed=None, drive=[(None, 0)], degree=1)
    before = contents()
    with pytest.raises(ValueError, match=f"would replace {name}, from which a model or a mesh"):
        write(name, 2)
    with pytest.raises(ValueError, match=f"would replace {side}"):
        jm.save(side, solid)
    assert contents() == before
