"""A deck gives the structure that it describes, or is refused with the names of what is missing."""

import ast
import pathlib
import re
import time

import numpy as np
import pytest
from boxes import build, static

from jaxmor.fem._reading import read_mesh

CORNERS = (0, 0), (1, 0), (1, 1), (0, 1)
NODES = [f"{4 * i + j + 1}, {i}, {y}, {z}" for i in range(3) for j, (y, z) in enumerate(CORNERS)]
BRICKS = "*ELEMENT, TYPE=C3D8, ELSET=BAR\n1, 1,2,3,4,5,6,7,8\n2, 5,6,7,8,9,10,11,12\n"
MESH = "*NODE\n" + "\n".join(NODES) + "\n" + BRICKS
ENDS = "*NSET, NSET=LEFT\n1, 2, 3, 4\n*NSET, NSET=TIP\n9\n"
JOB = """*MATERIAL, NAME=S
*ELASTIC, TYPE=ISO
1000, 0.3
*DENSITY
1
*SOLID SECTION, ELSET=BAR, MATERIAL=S
,
*BOUNDARY
LEFT, 1, 3
*STEP
*STATIC
*CLOAD
TIP, 3, 1
*RESTART, WRITE, FREQUENCY=0
*NODE PRINT, NSET=TIP
U
*END STEP
"""

# The tip's deflections that CalculiX 2.20 prints.
PLAIN = 3.418336e-2
MOVED = 7.808047e-2


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text):
    pathlib.Path("bar.inp").write_text(text)
    return "bar.inp"


def tip(text, **options):
    return static(build(saved(text), young=1000, drive=[("tip", 2)], degree=1, **options)).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MESH + ENDS, PLAIN),
        (ENDS + MESH, PLAIN),
        (
            "*NSET, NSET=LEFT, GEN\n1, 4\n*NSET, NSET=TIP\nLAST\n"
            + MESH
            + "*NODE, NSET=LAST\n9, 2",
            PLAIN,
        ),
        (MESH + ENDS + "*NODE\n9, 3, 0, 0", MOVED),
        (MESH + ENDS + "*NSET, NSET=TIP\n77\n*ELSET, ELSET=BAR\n5", PLAIN),
        (MESH + ENDS + f"*NSET, NSET=TIP, GENERATE\n9, {10**40}, 4", PLAIN),
        ((MESH + ENDS + "*ELEMENT, TYPE=T3D2\n3, 1, 9\n").replace("\n", "\n,,,\n \n"), PLAIN),
        (MESH + ENDS + "*ELEMENT, TYPE=S4R, ELSET=FACE\n3, 9, 10, 11, 12", PLAIN),
        (MESH + ENDS + "*SYSTEM", PLAIN),
    ],
    ids=[
        "plain",
        "early sets",
        "early range",
        "moved",
        "deleted",
        "huge",
        "blank",
        "marks",
        "axes",
    ],
)
def test_a_deck_is_read_as_calculix_reads_it(text, expected):
    assert tip(f"{text}\n{JOB}") == pytest.approx(expected, 1e-6)


def elements(kind, nodes, keyword=""):
    section = f"*{keyword}, ELSET=MORE\n1.\n" if keyword else ""
    return f"*ELEMENT, TYPE={kind}, ELSET=MORE\n3, {nodes}\n{section}"


AIR = ", ".join(["1"] * 15) + ",\n1, 2, 3, 4, 5"
CHANGES = {
    "T3D2": elements("T3D2", "1, 11", "SOLID SECTION"),
    "CPS4": elements("CPS4", "9, 10, 11, 12", "SOLID SECTION"),
    "AC3D20": elements("AC3D20", AIR),
    "F3D8": elements("F3D8", "1,2,3,4,9,10,11,12"),
    "C3D5": elements("C3D5", "1,2,3,4,11"),
    "U1": elements("U1", "1, 9"),
    "SHELL SECTION": elements("S4", "9, 10, 11, 12", "Shell Section"),
    "SPRING": elements("SPRING1", "9", "Spring"),
    "NONSTRUCTURAL MASS": "*Nonstructural Mass, elset=BAR\n5.\n",
    "FOUNDATION": "*FOUNDATION\nBAR, F1, 100.\n",
    "MATRIX ASSEMBLE": "*MATRIX ASSEMBLE, STIFFNESS=K\n",
    "CONTACT PAIR": "*SURFACE INTERACTION, NAME=I\n*FRICTION\n0.1\n*CONTACT PAIR\nA, B\n",
    "SYSTEM": "*SYSTEM\n0, 0, 1\n",
    "ELASTIC": "*ELASTIC, TYPE=ENGINEERING CONSTANTS\n1, 2, 3\n",
    "DAMPING": "*DAMPING, BETA=0.1\n",
    "INITIAL CONDITIONS": "*INITIAL CONDITIONS, TYPE=STRESS\nBAR, 100.\n",
    "SOLID SECTION": "*SOLID SECTION, ELSET=BAR, COMPOSITE\n",
    "NEW KEYWORD": "*New  Keyword\n",
}


@pytest.mark.parametrize("name", CHANGES)
def test_what_changes_the_structure_is_refused_until_it_is_ignored(name):
    text = MESH + ENDS + CHANGES[name] + JOB
    with pytest.raises(
        ValueError, match=rf"{name}.* \(line \d+\).*`ignore` the names \['{name}'\]"
    ):
        tip(text, ignore=["TIE"])
    assert tip(text, ignore=[name.lower()]) == pytest.approx(PLAIN, 1e-6)


def test_one_message_names_all_and_either_name_of_a_spring_leaves_it_out():
    spring = "*ELEMENT, TYPE=SPRINGA, ELSET=K\n1, A.1, A.9\n*SPRING, ELSET=K\n\n5.\n"
    part = f"*PART, NAME=P\n{MESH}{ENDS}{CHANGES['T3D2']}*END PART\n"
    unused = "*PART, NAME=Q\n*MASS\n*END PART\n"
    text = f"{part}{unused}*INSTANCE, NAME=A, PART=P\n*END INSTANCE\n{spring}*TIE\n"
    with pytest.raises(ValueError) as caught:
        tip(text)
    names = ast.literal_eval(re.search(r"\[.*\]", str(caught.value))[0])
    assert names == ["SPRING", "TIE", "T3D2"]
    for ignore in (names, ["SpringA", "*Tie", "T3D2"]):
        assert tip(text, ignore=ignore) == pytest.approx(PLAIN, 1e-6)


def test_what_is_left_out_is_in_no_region():
    text = MESH + CHANGES["SHELL SECTION"] + "*ELSET, ELSET=ALL\nBAR, MORE\n"
    for name in ("S4", "SHELL SECTION"):
        assert read_mesh(saved(text), [name]).regions["ALL"].kind == "volume"


def test_two_elements_on_the_same_nodes_are_not_taken_for_one():
    with pytest.raises(ValueError, match="element 3 has the same nodes as element 2"):
        tip(MESH + "3, 5,6,7,8,9,10,11,12\n" + ENDS + JOB)


def test_a_solid_without_a_section_among_others_is_refused():
    text = MESH.replace("\n2, 5,", "\n*ELEMENT, TYPE=C3D8\n2, 5,") + ENDS + JOB
    with pytest.raises(ValueError, match="element 2 is one of 1 .* without a section"):
        tip(text)
    assert tip(text, ignore="SOLID SECTION") == pytest.approx(PLAIN, 1e-6)


def test_ignore_is_checked():
    with pytest.raises(TypeError, match="`ignore` must be a list of names"):
        tip(MESH + ENDS, ignore=True)
    with pytest.raises(ValueError, match="`ignore` is for .* an .inp deck"):
        build(read_mesh(saved(MESH + ENDS)), ignore=["TIE"])


def test_time_grows_in_proportion_to_the_instances():
    sets = "*NSET, NSET=ALL, GENERATE\n1, 99999\n*SURFACE, NAME=SKIN\n, S1\nBAR\n"

    def seconds(count):
        copies = (
            f"*INSTANCE, NAME=I{k}, PART=P\n0, {2 * k}\n*END INSTANCE\n" for k in range(count)
        )
        path = saved(f"*PART, NAME=P\n{MESH}{sets}*END PART\n{''.join(copies)}")
        start = time.process_time()
        mesh = read_mesh(path)
        elapsed = time.process_time() - start
        np.testing.assert_array_equal(mesh.regions["ALL"].nodes, np.arange(12 * count))
        return elapsed

    assert seconds(2000) < 60 * seconds(100)
