"""No writer replaces a file from which a model was read."""

import os
import pathlib
import shutil

import numpy as np
import pytest
import scipy.io

import jaxmor as jm
from jaxmor._cli import main

CALCULIX = pathlib.Path(__file__).parent / "fixtures" / "calculix"
LAG = jm.first_order(-4.0, 1.0, 2.0)


@pytest.fixture(autouse=True)
def _with_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(CALCULIX, "job")
    for kind in ("zip", "gztar"):
        shutil.make_archive("job", kind, "job")
    matrices = {"A": -np.diag([1.0, 2, 5])}
    scipy.io.savemat("rod.mat", matrices)
    np.savez("rod.npz", **matrices)


@pytest.mark.parametrize(
    ("model", "source"),
    [
        ("rod.mat", "rod.mat"),
        ("rod.npz", "rod.npz"),
        ("job/bar.sti", "job/bar.dof"),
        ("job", "job/bar.mas"),
        ("job.zip/bar", "job.zip"),
        ("job.tar.gz/bar", "job.tar.gz"),
    ],
)
def test_a_source_is_kept_under_any_name(model, source, capsys):
    before = pathlib.Path(source).read_bytes()
    os.symlink(source, "soft.c")
    os.link(source, "hard.jaxmor")
    for output in (source, "soft.c", "hard.jaxmor"):
        assert main(["reduce", model, "--drive", "0", "--order", "2", "-o", output]) == 2
        assert "will not be overwritten" in capsys.readouterr().err
    jm.load(model, drive=0)
    for output in (source, "soft.c", "hard.jaxmor"):
        with pytest.raises(ValueError, match=f"would replace {output}, from which a model"):
            jm.save(output, LAG)
    with pytest.raises(ValueError, match="would replace soft.c"):
        jm.export("soft.c", LAG, dt=0.1)
    assert pathlib.Path(source).read_bytes() == before and not os.path.exists("soft.h")


def test_results_may_be_loaded_and_saved_again():
    jm.save("lag.mat", LAG)
    jm.save("earlier.jaxmor", LAG)
    shutil.copy("earlier.jaxmor", "lag.jaxmor")
    for name in ("lag.mat", "lag.jaxmor"):
        assert jm.load(name).order == 1
        jm.save(name, jm.load("rod.mat", drive=0))
        assert jm.load(name).order == 3
