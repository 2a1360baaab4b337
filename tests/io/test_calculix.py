"""`load` of a deck, against CalculiX's own analyses of it."""

import gzip
import os
import pathlib
import re
import signal
import sys
import threading
import time

import numpy as np
import pytest
import scipy.linalg

import decks
import jaxmor as jm
from decks import CLAMPED, SHELL, SOLID, calculix, deflections, loaded, omegas, own_deflection
from jaxmor._cli import main
from reference import relative

pytestmark = pytest.mark.usefixtures("ccx")

BAR = decks.bricks().model
FREQUENCY = "*STEP\n*FREQUENCY\n8\n*END STEP\n"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def own_omegas(text):
    return decks.printed_omegas(calculix(text))[:5]


def tip(text):
    return deflections(loaded(text, drive="TIP:3")).item()


@pytest.mark.parametrize("make", decks.DECKS)
def test_frequencies_and_deflections_are_those_of_calculix(make):
    _, in_frequency, in_deflection = decks.gaps(make())
    assert in_frequency < 1e-5 and in_deflection < 1e-4


def test_a_thin_shell_is_not_lost_in_the_printed_digits():
    text = f"{decks.plate('S4', (20, 12))}{SHELL.replace('1.5', '0.1')}{CLAMPED}{FREQUENCY}"
    assert relative(omegas(loaded(text, drive="TIP:3")) / own_omegas(text), np.ones(5)) < 1e-4


def test_which_steps_count():
    deck = decks.stretched_shells()
    linear = deck.preload.replace(", NLGEOM", "")
    at_rest = own_omegas(deck.model + FREQUENCY)
    preloaded = own_omegas(deck.with_step("*FREQUENCY\n8"))
    assert preloaded[0] > 1.2 * at_rest[0]
    transient = "*STEP, NLGEOM\n*DYNAMIC\n1e-9, 1e3\n*CLOAD\nTIP, 3, 1e3\n*END STEP\n"
    for steps, expected in [
        ("", at_rest),
        (linear, at_rest),
        (transient, at_rest),
        (deck.preload, preloaded),
        (deck.preload + transient, preloaded),
        (deck.preload + FREQUENCY, own_omegas(deck.model + deck.preload + FREQUENCY)),
    ]:
        assert relative(omegas(loaded(deck.model + steps, drive="TIP:3")), expected) < 1e-5
    both = deck._replace(model=deck.model + FREQUENCY).with_step("*FREQUENCY\n8")
    with pytest.warns(UserWarning, match="Of several frequency steps, that of line"):
        assert relative(omegas(loaded(both, drive="TIP:3")), preloaded) < 1e-5


def test_supports_carry_over_from_steps_that_are_not_run():
    steps = [
        "*STATIC\n*BOUNDARY\nTIP, 1, 3",
        "*STATIC\n*BOUNDARY, OP=NEW\nROOT, 1, 3\n*BOUNDARY, OP=NEW\nEND, 2, 2, 0.1",
        "*FREQUENCY\n8\n*BOUNDARY\nTIP, 1",
        "*STATIC\n*BOUNDARY\nEND, 3",
    ]
    text = BAR + "".join(f"*STEP\n{step}\n*END STEP\n" for step in steps)
    assert relative(omegas(loaded(text, drive="TIP:3")), own_omegas(text)) < 1e-6


def test_modal_damping_is_that_of_the_steady_state_step():
    """CalculiX sums over 30 modes, so it lacks the static deflection of the others."""
    deck = decks.bricks()
    steady = "*STEADY STATE DYNAMICS\n100., 6000., 3\n*MODAL DAMPING\n1, 30, 0.02\n"
    steady += "*CLOAD\nTIP, 3, 1.\n*NODE PRINT, NSET=TIP\nU\n"
    text = deck.with_step("*FREQUENCY, STORAGE=YES\n30") + f"*STEP\n{steady}*END STEP\n"
    printed = calculix(text).split("P A R T I C I P A T I O N   F A C T O R S   F O R", 1)[1]
    hertz = np.array(re.findall(r"F R E Q U E N C Y +(\S+)", printed), float)
    parts = np.array([x[0, 2] for x in decks.printed_displacements(printed)])
    with pytest.warns(UserWarning, match=r"\*MODAL DAMPING \(line \d+ of job.inp\)"):
        system = loaded(text, drive="TIP:3")
    rom = jm.reduce(system, error=1e-5, band=(500, 40000), damping=0.02).rom
    assert len(hertz) > 8
    ours = np.ravel(rom.transfer(2j * np.pi * hertz))
    theirs = parts[::2] + 1j * parts[1::2]
    M, K, B, _ = (x.toarray() for x in decks.matrices(system))
    squares, shapes = scipy.linalg.eigh(K, M)
    truncated = ((B.T @ shapes) ** 2 / squares)[0, 30:].sum()
    assert relative(ours, theirs) < 1e-4 and relative(ours, theirs + truncated) < 2e-5


def test_a_free_body_has_six_rigid_modes():
    text = f"{decks.plate()}{SHELL}*STEP\n*FREQUENCY\n11\n*END STEP\n"
    found = np.asarray(jm.modes(loaded(text, drive="TIP:3"), 11).omega)
    assert not found[:6].any()
    assert relative(found[6:], decks.printed_omegas(calculix(text))[-5:]) < 1e-5


def test_ports_take_their_names_and_read_rates():
    sense = ["tip:z", ("TIP", 3, "velocity"), "TIP:3:acceleration", "BODY:3", "NALL:3", "NALL:3"]
    system = loaded(BAR, drive=("TIP", 3), sense=sense, rayleigh=(5, 1e-6))
    for name in ("TIP:3 force", "tip:3 displacement", "TIP:3 acceleration", "displacement 2"):
        assert name in repr(system)
    M, K, B, _ = decks.matrices(loaded(BAR, drive="TIP:3"))
    s = 3000j
    x = B.T @ np.linalg.solve(((s * s + 5 * s) * M + (1 + 1e-6 * s) * K).toarray(), B.toarray())
    y = np.asarray(system.transfer(s))[:, 0]
    assert relative(y[:3] / s ** np.arange(3), np.full(3, x.item())) < 1e-8
    assert relative(y[3:], np.full(3, y[5])) < 1e-12


def test_a_deck_as_people_save_it():
    mesh, rest = BAR.split("*MATERIAL")
    folder = pathlib.Path("my job; $(ü)")
    (folder / "sub dir").mkdir(parents=True)
    numbers = ", ".join(map(str, range(1, 40)))
    mesh = mesh.replace("100.0", "1.000000000000000000000e+02") + f"*nset, nset=many\n{numbers}\n"
    (folder / "sub dir" / "Mesh.msh").write_text(mesh.lower(), "utf-16")
    lines = f'** größe\n*Heading\n A bar, 1\n\n*Include, input="sub dir\\Mesh.msh"\n*Material{rest}'
    (folder / "a bar.INP").write_bytes(lines.replace("\n", "\r\n").encode("cp1252"))
    (folder / "packed.gz").write_bytes(gzip.compress(BAR.encode()))
    before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    expected = own_deflection(decks.bricks(), "TIP:3")
    for name in ("a bar.INP", "packed.gz"):
        assert deflections(jm.load(folder / name, drive="Tip:z")) == pytest.approx(expected, 1e-6)
    assert before == {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    with pytest.raises(ValueError, match="would replace"):
        jm.save(folder / "sub dir" / "Mesh.msh", jm.first_order(-1, 1, 1))


def assembly(section):
    """Two instances of a bar, tied end to end, as Abaqus writes them. The second is turned."""
    part = f"{decks.bar()}*Surface, type=ELEMENT, name=FACE\n5, S4\n{section}"
    return f"""*Heading
*Preprint, echo=NO
*Part, name=Bar
{part}*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
*End Instance
*Instance, name="Bar 2", part=Bar
 200., 12., 0.
 200., 12., 0., 200., 12., 1., 180.
*End Instance
*Nset, nset=Wall, internal, instance=Bar-1
ROOT
*Tie, name=Glue, adjust=yes
"Bar 2.FACE", Bar-1.FACE
*End Assembly
{decks.STEEL}*Step, name=Modes, nlgeom=NO, perturbation
*Frequency, eigensolver=Lanczos, normalization=mass
10, , , , ,
*Boundary
Wall, ENCASTRE
*Restart, write, frequency=0
*Output, field, variable=PRESELECT
*End Step
"""


def test_parts_and_instances():
    whole = decks.ends(decks.Mesh().grid("C3D20", "BODY", (10, 1, 1), (200, 12, 8)), 200)
    deck = decks.Deck(f"{whole}{SOLID}{CLAMPED}", [])
    section = "*Solid Section, elset=BODY, material=STEEL\n,\n"
    system = loaded(assembly(section), drive=["Bar 2.ROOT:3", "bar 2.1:3"])
    assert relative(omegas(system), own_omegas(deck.model + FREQUENCY)) < 1e-6
    expected = [own_deflection(deck, port) for port in ("END:3", "TIP:3")]
    assert relative(np.diag(deflections(system)), expected) < 1e-6
    with pytest.raises(ValueError, match=r"\*ORIENTATION would not follow the instance Bar 2"):
        tip(assembly(f"*Orientation, name=O\n1., 0., 0., 0., 1., 0.\n{section}"))


CONTACT = decks.tied_contact()


@pytest.mark.parametrize(
    ("text", "drive", "message"),
    [
        (BAR, None, "Give `drive` a node or a set.* sets are 'NALL', 'BODY', 'ROOT'"),
        (BAR, "TOP:3", "`drive` has 'TOP:3', but the deck has no node TOP.*'END', 'TIP'"),
        (BAR, "999:3", "has no node 999"),
        (BAR, "TIP\n*INCLUDE:3", "`drive` must give rows"),
        (BAR, 5, "the row 5, but a deck's ports"),
        (BAR, "TIP:0", "directions are 1, 2 and 3"),
        (BAR, "TIP:5", "ROT NODE"),
        (BAR, "TIP:3:velocity", "only `sense`"),
        (BAR, "ROOT:3", "'ROOT:3', which the deck's supports hold fixed"),
        (BAR + "*NODE\n999, 1, 1, 1\n", "999:3", "no element gives node 999"),
        (decks.lap_joint().model, "UNDER:3", "on the slave surface of a"),
        ("", "1:1", "empty"),
        ("*HEADING\n", "1:1", r"no \*NODE lines"),
        (BAR.replace("\n1, 0.0,", "\n1000, 0.0,"), "TIP:3", "has node 1, which is not defined"),
        (BAR.replace("=STEEL\n*B", "=IRON\n*B"), "TIP:3", "CalculiX reports: .*nonexistent mat"),
        (BAR.replace("*DENSITY\n7.85e-9\n", ""), "TIP:3", "no mass"),
        (BAR.replace("*ELASTIC\n210000., 0.3\n", ""), "TIP:3", r"\*ELASTIC|elastic"),
        (BAR + "*STEP\n*FREQUENCY\n5\n", "TIP:3", r"line \d+: \*STEP has no \*END STEP"),
        (BAR + "TIP, 3, 1\n", "TIP:3", "first and last direction"),
        (BAR + "BASE, 1\n", "TIP:3", r"no node and no \*NSET 'BASE'"),
        (BAR + "*INCLUDE, INPUT=gone.inp\n", "TIP:3", "gone.inp is missing"),
        (BAR + "*DASHPOT, ELSET=D\n\n1.\n", "TIP:3", r"line \d+: \*DASHPOT is in neither"),
        (BAR + "*DAMPING, ALPHA=1.\n", "TIP:3", r"\*DAMPING .* as `rayleigh`"),
        (BAR + "*CYCLIC SYMMETRY MODEL, N=12\n", "TIP:3", r"\*CYCLIC SYMMETRY MODEL has complex"),
        (BAR + "*RESTART, READ\n", "TIP:3", "from another job"),
        (BAR + "*Foundation\nBODY, F1, 1.\n", "TIP:3", r"does not know \*FOUNDATION"),
        (BAR.replace("=STEEL\n*B", "=STEEL, REBAR\n*B"), "TIP:3", r"REBAR of \*SOLIDSECTION"),
        (CONTACT.model + FREQUENCY, "TIP:3", "without PERTURBATION"),
        (CONTACT.model.replace("=TIED", "=LINEAR"), "TIP:3", r"\*FRICTION makes"),
    ],
    ids=lambda value: "" if isinstance(value, str) and len(value) > 60 else None,
)
def test_a_bad_deck_or_port_is_named(text, drive, message):
    with pytest.raises(ValueError, match=message):
        loaded(text, drive=drive)


def stand_in(monkeypatch, script):
    """A program in the place of CalculiX."""
    pathlib.Path("ccx").write_text(f"#!{sys.executable}\n{script}")
    os.chmod("ccx", 0o755)
    monkeypatch.setenv("PATH", os.getcwd())


def test_a_missing_or_crashing_program(monkeypatch):
    monkeypatch.setenv("PATH", os.getcwd())
    with pytest.raises(FileNotFoundError, match="install calculix-ccx.*conda-forge calculix"):
        tip(BAR)
    stand_in(monkeypatch, "print('out of memory'); raise SystemExit(9)")
    with pytest.raises(ValueError, match="status 9.*out of memory"):
        tip(BAR)


def test_ctrl_c_ends_the_child_and_removes_its_folder(monkeypatch):
    note = pathlib.Path("note").absolute()
    report = "pathlib.Path('note').write_text(f'{os.getpid()} {os.getcwd()}')"
    script = ["import os, pathlib, time", report, f"os.rename('note', {str(note)!r})"]
    stand_in(monkeypatch, "\n".join([*script, "time.sleep(60)"]))

    def interrupt():
        deadline = time.monotonic() + 30
        while not note.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        tip(BAR)
    signal.signal(signal.SIGINT, before)
    child, folder = note.read_text().split(" ", 1)
    assert not os.path.exists(folder)
    with pytest.raises(ProcessLookupError):
        os.kill(int(child), 0)


@pytest.mark.parametrize(
    ("make", "ports"),
    [
        (decks.quadratic_shells, ["52:3", "56:1", "56:3"]),
        (decks.frame, ["6:1", "7:3", "9:3"]),
        (decks.beam_with_a_mass_and_springs, ["9:1", "9:3", "11:2"]),
    ],
)
def test_the_exports_of_shells_and_beams_load(make, ports):
    """The ports are at corners and middles; those with a joint or a mass have their own rows."""
    deck = make()
    text = deck.with_step("*FREQUENCY, SOLVER=MATRIXSTORAGE")
    for suffix in (".sti", ".mas", ".dof"):
        pathlib.Path(f"job{suffix}").write_text(calculix(text, suffix))
    labels = pathlib.Path("job.dof").read_text().split()
    assert len(set(labels)) < len(labels)
    system = jm.load("job.sti", drive=ports)
    assert relative(omegas(system), own_omegas(deck.model + FREQUENCY)) < 1e-5
    expected = [own_deflection(deck, port) for port in ports]
    np.testing.assert_allclose(np.diag(deflections(system)), expected, rtol=1e-4)
    y = jm.load("job.sti", drive=ports[0], sense=[ports[1], f"{ports[1]}:velocity"]).transfer(9j)
    assert y[1, 0] == pytest.approx(9j * y[0, 0])


def test_the_command_line(capsys):
    deck = decks.quadratic_shells()
    pathlib.Path("job.inp").write_text(deck.model)
    assert main(["info", "job.inp"]) == 0
    assert "15 S8R elements" in capsys.readouterr().out
    assert main(["modes", "job.inp", "--count", "2"]) == 0
    assert f"{own_omegas(deck.model + FREQUENCY)[1]:.5g}" in capsys.readouterr().out
    options = "--drive TIP:z --sense END:3:velocity --rayleigh 20 1e-6 --error 1e-4 --band 10 1e4"
    assert main(f"reduce job.inp {options} -o rom.jaxmor".split()) == 0
    full = jm.load("job.inp", drive="TIP:3", sense=("END", 3, "velocity"), rayleigh=(20, 1e-6))
    s = 1j * np.array([100, 800, 5000])
    assert relative(jm.load("rom.jaxmor").transfer(s), full.transfer(s)) < 1e-3
    assert main(["info", "job.inp", "--drive", "TOP:z"]) == 2
    assert "--drive has 'TOP:3'" in capsys.readouterr().err
