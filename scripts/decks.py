"""Small decks of each kind that `load` takes, against CalculiX's own analyses of them.

python scripts/decks.py
"""

import itertools
import pathlib
import re
import subprocess
import tempfile
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

import jaxmor as jm


def with_middles(corners, edges):
    pairs = [(int(a), int(b)) for a, b in edges.split()]
    return np.vstack([corners, np.array(corners)[pairs].mean(axis=1)])


SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
CUBE = np.vstack([SQUARE, np.add(SQUARE, (0, 0, 1))])
PATTERNS = {
    "B": [np.array([(0, 0, 0), (1, 0, 0)])],
    "B3": [np.array([(0, 0, 0), (0.5, 0, 0), (1, 0, 0)])],
    "Q": [with_middles(SQUARE, "01 12 23 30")],
    "T": [with_middles(CUBE[half], "01 12 20") for half in ([0, 1, 2], [0, 2, 3])],
    "H": [with_middles(CUBE, "01 12 23 30 45 56 67 74 04 15 26 37")],
    "W": [
        with_middles(CUBE[half], "01 12 20 34 45 53 03 14 25")
        for half in ([0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7])
    ],
    "P": [
        with_middles(CUBE[[0, a, b, 6]], "01 12 20 03 13 23")
        for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])
    ],
}
TYPES = {
    **{"B31": ("B", 2), "T3D2": ("B", 2), "B32": ("B3", 3), "B32R": ("B3", 3)},
    **{"S3": ("T", 3), "S6": ("T", 6), "S4": ("Q", 4), "S8": ("Q", 8), "S8R": ("Q", 8)},
    **{"CPS8": ("Q", 8), "CAX8": ("Q", 8), "C3D4": ("P", 4), "C3D10": ("P", 10)},
    **{"C3D6": ("W", 6), "C3D15": ("W", 15), "C3D8": ("H", 8), "C3D8I": ("H", 8)},
    **{"C3D20": ("H", 20), "C3D20R": ("H", 20)},
}


class Mesh:
    """Grids of elements, which share the nodes that coincide unless they are of other bodies."""

    def __init__(self):
        self.numbers = {}
        self.cards = []
        self.count = 0

    def node(self, point, body=0):
        key = body, *(np.round(point, 9) + 0.0).tolist()
        return self.numbers.setdefault(key, len(self.numbers) + 1)

    def add(self, kind, name, rows):
        self.cards.append(f"*ELEMENT, TYPE={kind}, ELSET={name}")
        for row in rows:
            self.count += 1
            words = [str(self.count), *map(str, row)]
            self.cards.append(",\n".join(filter(None, map(", ".join, (words[:16], words[16:])))))
        return self

    def grid(self, kind, name, counts, axes, origin=(0, 0, 0), body=0):
        """`axes` are the lengths along x, y and z, or one vector for each count."""
        pattern, size = TYPES[kind]
        d = len(counts)
        steps = (np.eye(3)[:d].T * axes).T if np.ndim(axes) == 1 else np.array(axes, float)
        steps = steps / np.array(counts)[:, None]
        cells = itertools.product(np.ndindex(*counts), PATTERNS[pattern])
        places = (origin + (corner + cell[:size, :d]) @ steps for corner, cell in cells)
        return self.add(kind, name, [[self.node(x, body) for x in cell] for cell in places])

    def nset(self, name, body=0, **at):
        """The nodes that have these values of x, y or z."""
        wanted = {"xyz".index(axis) + 1: value for axis, value in at.items()}
        self.cards.append(f"*NSET, NSET={name}")
        for key, number in self.numbers.items():
            if key[0] == body and all(key[axis] == value for axis, value in wanted.items()):
                self.cards.append(f"{number},")
        return self

    def __str__(self):
        nodes = [f"{number}, {x}, {y}, {z}" for (_, x, y, z), number in self.numbers.items()]
        return "\n".join(["*NODE, NSET=NALL", *nodes, *self.cards, ""])


class Deck(NamedTuple):
    model: str
    ports: list[str]
    preload: str = ""
    """Steps before the frequency step."""

    def with_step(self, cards):
        opening = "*STEP, PERTURBATION" if self.preload else "*STEP"
        return f"{self.model}{self.preload}{opening}\n{cards}\n*END STEP\n"


STEEL = """*MATERIAL, NAME=STEEL
*ELASTIC
210000., 0.3
*DENSITY
7.85e-9
*EXPANSION
1.2e-5
"""
SOLID = STEEL + "*SOLID SECTION, ELSET=BODY, MATERIAL=STEEL\n"
SHELL = STEEL + "*SHELL SECTION, ELSET=BODY, MATERIAL=STEEL\n1.5\n"
BEAM = STEEL + "*BEAM SECTION, ELSET=BODY, MATERIAL=STEEL, SECTION=RECT\n4., 6.\n0., 0., 1.\n"
CLAMPED = "*BOUNDARY\nROOT, 1, 6\n"


def ends(mesh, length=100, body=0):
    return mesh.nset("ROOT", x=0).nset("END", body, x=length).nset("TIP", body, x=length, y=0, z=0)


def bar(kind="C3D20", counts=(5, 1, 1)):
    return ends(Mesh().grid(kind, "BODY", counts, (100, 12, 8)))


def plate(kind="S8R", counts=(5, 3)):
    return ends(Mesh().grid(kind, "BODY", counts, (100, 60)))


def bricks():
    return Deck(f"{bar()}{SOLID}{CLAMPED}", ["TIP:3", "END:2"])


def wedges_and_bricks():
    mesh = Mesh().grid("C3D8I", "BODY", (4, 2, 1), (50, 12, 8))
    mesh.grid("C3D6", "BODY", (4, 2, 1), (50, 12, 8), (50, 0, 0))
    return Deck(f"{ends(mesh)}{SOLID}{CLAMPED}", ["TIP:3", "END:1"])


def quadratic_shells():
    mesh = plate()
    middle = mesh.node((90, 20, 0))
    return Deck(f"{mesh}{SHELL}{CLAMPED}", ["TIP:3", "END:3", f"{middle}:1"])


def shells_with_a_symmetry_plane():
    mesh = plate("S4", (8, 4)).nset("SIDE", y=0)
    return Deck(f"{mesh}{SHELL}{CLAMPED}SIDE, 2\nSIDE, 4\n", ["TIP:3", "END:1"])


def folded_shells():
    mesh = Mesh().grid("S6", "BODY", (3, 2), (100, 60))
    mesh.grid("S8R", "BODY", (3, 2), [(100, 0, 0), (0, 0, 30)])
    return Deck(f"{ends(mesh)}{SHELL}{CLAMPED}", ["TIP:2", "END:3"])


def laminate():
    plies = """*MATERIAL, NAME=PLY
*ELASTIC, TYPE=ENGINEERING CONSTANTS
130000., 9000., 9000., 0.3, 0.3, 0.4, 5000., 5000.,
3200.
*DENSITY
1.6e-9
*ORIENTATION, NAME=ALONG
1., 0., 0., 0., 1., 0.
*ORIENTATION, NAME=OBLIQUE
1., 1., 0., -1., 1., 0.
*SHELL SECTION, ELSET=BODY, COMPOSITE
1., , PLY, ALONG
1., , PLY, OBLIQUE
"""
    return Deck(f"{plate(counts=(3, 2))}{plies}{CLAMPED}", ["END:3"])


def frame():
    mesh = Mesh().grid("B32", "BODY", (4,), [(100, 0, 0)])
    mesh.grid("B32", "BODY", (3,), [(0, 60, 0)], (100, 0, 0))
    return Deck(f"{ends(mesh)}{BEAM}{CLAMPED}", ["TIP:2", "END:3", f"{mesh.node((100, 60, 0))}:1"])


def beam_with_a_mass_and_springs():
    mesh = ends(Mesh().grid("B31", "BODY", (10,), [(100, 0, 0)]))
    tip, anchor, middle = mesh.node((100, 0, 0)), mesh.node((100, 20, 20)), mesh.node((50, 0, 0))
    mesh.add("SPRINGA", "STAY", [[tip, anchor]]).add("SPRING1", "PROP", [[middle]])
    mesh.add("MASS", "WEIGHT", [[tip]])
    parts = "*SPRING, ELSET=STAY\n\n30.\n*SPRING, ELSET=PROP\n3\n200.\n*MASS, ELSET=WEIGHT\n2e-5\n"
    return Deck(f"{mesh}{BEAM}{parts}{CLAMPED}{anchor}, 1, 3\n", ["TIP:3", f"{middle}:2"])


def stayed_bar():
    mesh = bar()
    anchor = mesh.node((0, 0, 50))
    mesh.add("T3D2", "STAY", [[mesh.node((100, 0, 0)), anchor]])
    stay = "*SOLID SECTION, ELSET=STAY, MATERIAL=STEEL\n2.\n"
    return Deck(f"{mesh}{SOLID}{stay}{CLAMPED}{anchor}, 1, 3\n", ["TIP:3", "END:3"])


def two_blocks():
    """The elements 3 and 4 to 9 touch, with meshes that do not match."""
    mesh = Mesh().grid("C3D20", "BODY", (3, 1, 1), (50, 12, 8))
    mesh.grid("C3D8I", "BODY", (4, 3, 2), (50, 12, 8), (50, 0, 0), body=1)
    faces = "".join(f"{k}, S6\n" for k in range(4, 10))
    surfaces = f"*SURFACE, NAME=MASTER\n3, S4\n*SURFACE, NAME=SLAVE\n{faces}"
    return f"{ends(mesh, body=1).nset('JOINT', 1, x=50, y=4, z=4)}{surfaces}{SOLID}{CLAMPED}"


def tied_blocks():
    return Deck(f"{two_blocks()}*TIE, NAME=GLUE\nSLAVE, MASTER\n", ["TIP:3", "JOINT:2"])


def tied_contact():
    contact = """*SURFACE INTERACTION, NAME=GLUE
*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=TIED
1e7
*FRICTION
1., 1e7
*CONTACT PAIR, INTERACTION=GLUE, TYPE=SURFACE TO SURFACE
SLAVE, MASTER
"""
    return Deck(
        two_blocks() + contact, ["TIP:3"], "*STEP\n*STATIC\n*CLOAD\nEND, 1, -1.\n*END STEP\n"
    )


def lap_joint():
    """The underside of a shell is tied to the top of another."""
    mesh = Mesh().grid("S8R", "BODY", (3, 2), (60, 40))
    mesh.grid("S8R", "BODY", (3, 2), (60, 40), (40, 0, 1.5), body=1)
    mesh.nset("ROOT", x=0).nset("END", 1, x=100).nset("TOP", x=60).nset("UNDER", 1, x=40)
    surfaces = "*SURFACE, NAME=MASTER\n5, SPOS\n6, SPOS\n*SURFACE, NAME=SLAVE\n7, SNEG\n8, SNEG\n"
    tie = "*TIE, NAME=GLUE, POSITION TOLERANCE=0.1\nSLAVE, MASTER\n"
    return Deck(f"{mesh}{surfaces}{SHELL}{CLAMPED}{tie}", ["END:3", "TOP:3"])


def rigid_end():
    mesh = bar()
    centre, turn = mesh.node((110, 6, 4)), mesh.node((110, 6, 4), body=1)
    mesh.add("MASS", "WEIGHT", [[centre]])
    rigid = (
        f"*RIGID BODY, NSET=END, REF NODE={centre}, ROT NODE={turn}\n*MASS, ELSET=WEIGHT\n1e-4\n"
    )
    return Deck(f"{mesh}{SOLID}{CLAMPED}{rigid}", ["TIP:2", f"{centre}:3", f"{turn}:1"])


def coupled_end():
    mesh = bar()
    centre = mesh.node((110, 6, 4))
    coupling = f"""*SURFACE, NAME=FACE
5, S4
*COUPLING, REF NODE={centre}, SURFACE=FACE, CONSTRAINT NAME=GRIP
*KINEMATIC
1, 3
"""
    return Deck(f"{mesh}{SOLID}{CLAMPED}{coupling}", [f"{centre}:3", "TIP:1"])


def lever():
    mesh = bar("C3D10", (4, 1, 1))
    equation = f"*EQUATION\n2\n{mesh.node((100, 0, 0))}, 3, 1., {mesh.node((50, 0, 0))}, 2, -2.\n"
    return Deck(f"{mesh}{SOLID}{CLAMPED}{equation}", ["TIP:3", "END:3"])


def local_frames():
    frames = "*TRANSFORM, NSET=END, TYPE=C\n0., -5., -7., 1., -5., -7.\n"
    return Deck(f"{bar()}{frames}{SOLID}{CLAMPED}TIP, 1\n", ["TIP:2", "END:1", "END:3"])


def stretched_shells():
    step = "*STEP, NLGEOM\n*STATIC\n*CLOAD\nEND, 1, 300.\nEND, 3, 10.\n*END STEP\n"
    return Deck(f"{plate(counts=(4, 2))}{SHELL}{CLAMPED}", ["TIP:3", "END:3"], step)


def stretched_beam():
    mesh = ends(Mesh().grid("B32", "BODY", (5,), [(100, 0, 0)]))
    step = "*STEP, NLGEOM\n*STATIC\n*CLOAD\nTIP, 1, 2000.\nTIP, 3, 0.\n*END STEP\n"
    return Deck(f"{mesh}{BEAM}{CLAMPED}", ["TIP:3"], step)


def bent_rigid_end():
    deck = rigid_end()
    step = f"*STEP, NLGEOM\n*STATIC\n*CLOAD\n{deck.ports[1].replace(':', ', ')}, 500.\n*END STEP\n"
    return deck._replace(preload=step)


def spinning_blade():
    step = "*STEP\n*STATIC\n*DLOAD\nBODY, CENTRIF, 4e6, 0., 0., 0., 0., 0., 1.\n*END STEP\n"
    return Deck(f"{bar()}{SOLID}{CLAMPED}", [], step)


def heated_bar():
    cold = "END, 1\n*INITIAL CONDITIONS, TYPE=TEMPERATURE\nNALL, 0.\n"
    step = "*STEP, NLGEOM\n*STATIC\n*TEMPERATURE\nNALL, 150.\n*END STEP\n"
    return Deck(f"{bar()}{SOLID}{CLAMPED}{cold}", ["TIP:3"], step)


def plane_stress():
    return Deck(f"{plate('CPS8')}{SOLID}2.\n*BOUNDARY\nROOT, 1, 2\n", ["TIP:2", "END:1"])


def axisymmetric():
    mesh = Mesh().grid("CAX8", "BODY", (5, 1), (80, 6), (20, 0, 0))
    mesh.nset("HUB", x=20).nset("RIM", x=100)
    return Deck(f"{mesh}{SOLID}*BOUNDARY\nHUB, 1, 2\n", ["RIM:2", "RIM:1"])


DECKS = [
    *(bricks, wedges_and_bricks, quadratic_shells, shells_with_a_symmetry_plane, folded_shells),
    *(laminate, frame, beam_with_a_mass_and_springs, stayed_bar, tied_blocks, tied_contact),
    *(lap_joint, rigid_end, coupled_end, lever, local_frames, stretched_shells, spinning_blade),
    *(stretched_beam, bent_rigid_end, heated_bar, plane_stress, axisymmetric),
]


def calculix(text, suffix=".dat"):
    """What CalculiX prints for a deck."""
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "job.inp").write_text(text)
        done = subprocess.run(["ccx", "job"], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0 and "*ERROR" not in done.stdout, done.stdout[-2000:]
        return pathlib.Path(folder, f"job{suffix}").read_text()


def printed_omegas(printed):
    table = printed.split("E I G E N V A L U E   O U T P U T")[-1].split("P A R T")[0]
    return np.array(re.findall(r"(?m)^ +\d+ +\S+E\S+ +(\S+)", table), float)


def printed_displacements(printed):
    """One array (nodes, 3) for each time that a set is printed."""
    tables = printed.split("displacements")[1:]
    return [np.array(re.findall(r"(?m)^ +\d+ +(\S+) +(\S+) +(\S+)", x), float) for x in tables]


def own_deflection(deck, port):
    """The mean displacement of a port under a unit force, by CalculiX's static step."""
    place, direction = port.split(":")
    loaded = deck._replace(model=f"{deck.model}*NSET, NSET=PORT\n{place}\n")
    step = f"*STATIC\n*CLOAD\nPORT, {direction}, 1.\n*NODE PRINT, NSET=PORT\nU"
    displacements = printed_displacements(calculix(loaded.with_step(step)))[-1]
    return displacements[:, int(direction) - 1].mean() / len(displacements)


def loaded(text, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "job.inp")
        path.write_text(text)
        return jm.load(path, **options)


def matrices(system):
    """M, K, B and C of an undamped model, for SciPy."""
    K, M = (sp.csc_array(x.to_host()) for x in system.K.matrices[::-1])
    return M, K, *(sp.csc_array(x.matrices[0].to_host()) for x in (system.B, system.C))


def omegas(system, count=5):
    M, K, _, _ = matrices(system)
    start = np.random.default_rng(0).normal(size=system.order)
    return np.sort(scipy.sparse.linalg.eigsh(K, count, M, sigma=0, v0=start)[0]) ** 0.5


def deflections(system):
    _, K, B, C = matrices(system)
    return C @ scipy.sparse.linalg.splu(K).solve(B.toarray())


def gaps(deck):
    """The largest relative ones, in the first five frequencies and in the ports' deflections."""
    text = deck.with_step("*FREQUENCY\n8")
    system = loaded(text, drive=deck.ports or "TIP:3")
    in_frequency = abs(omegas(system) / printed_omegas(calculix(text))[:5] - 1)
    own = [own_deflection(deck, port) for port in deck.ports]
    in_deflection = abs(np.diag(deflections(system)) / own - 1) if own else [0.0]
    return system.order, max(in_frequency), max(in_deflection)


if __name__ == "__main__":
    print("| deck | states | five frequencies | deflections |\n|---|---|---|---|")
    for make in DECKS:
        order, in_frequency, in_deflection = gaps(make())
        static = f"{in_deflection:.0e}" if make().ports else ""
        print(f"| {make.__name__.replace('_', ' ')} | {order} | {in_frequency:.0e} | {static} |")
