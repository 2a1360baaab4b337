"""Finding the files that make up one model, by their names.

Either they share a stem and end in a matrix's name, as `rod_A.mtx` does, or they differ in just
one word, as `jobSTIF1.mtx` and `jobMASS1.mtx` or `K_301.mtx` and `M_301.mtx` do. A name such as
`Job-A_STIF1.mtx` can be read in several ways, and the file goes to the most convincing group.
"""

import dataclasses
import re
from collections.abc import Collection, Iterator

from ..paths import protect
from .market import is_market, market_shape, market_variable
from .programs import is_triplets, read_triplets
from .text import SourceFile
from .variables import FileError, Variable

_ENDING = re.compile(r"(\.(mtx|mm|mmf|txt|dat))?(\.gz)?$", re.IGNORECASE)
_ANY_ENDING = re.compile(r"\.(mtx|mm|mmf|txt|dat|csv|tsv)$", re.IGNORECASE)
_USUAL = r"[abcdekm]|c[pv]|h\d*|n(?:_?\d+|_deg\d+)?|ad\d*|delays|tau|ts|dt|feedthrough|damping"
_MEMBER = re.compile(rf"(?:(.*?)[._-])??({_USUAL})", re.IGNORECASE)
_SOURCE_CODE = (".m", ".c", ".h")
_WORDS = {
    "K": "stiffness|stiff|stif|(?<=\\.)sti$",
    "M": "mass|(?<=\\.)mas$",
    "damping": "damping|damp|dmpv",
    "structural_damping": "dmps",
    "dof": "(?<=\\.)dof$",
}
_PROGRAM_WORD = re.compile(r"(STIF|MASS|DMP[VS])\d|\.(sti|mas|dof)$")
"""What a program puts after the name of a job. A letter before it never names a matrix."""

# A capital on its own, as in `K_301`, `matK` or `Kmatrix`; a small letter between separators.
_LETTER = re.compile(
    r"(?<![A-Z])(C[pv]|[A-Z])(?=$|[^A-Za-z]|[Mm]at)|(?<![^_.-])(c[pv]|[a-z])(?![^_.-])"
)

Group = dict[str, SourceFile]
"""The files that differ in one word, by what that word stands for."""


def is_matrix(member: SourceFile) -> bool:
    return is_market(member) or is_triplets(member)


def _bare(name: str) -> str:
    return _ENDING.sub("", name, count=1)


def _variable_name(member: SourceFile) -> str:
    return _ANY_ENDING.sub("", member.name.removesuffix(".gz")).replace(".", "_")


def _usual_stem(member: SourceFile) -> str | None:
    """`model` for `model.A` or `model_A.mtx.gz`, and `None` for a file with no usual name."""
    match = _MEMBER.fullmatch(_bare(member.name))
    if match is None or (member.name.endswith(_SOURCE_CODE) and not is_market(member)):
        return None
    return match[1] or ""


def _member_name(member: SourceFile, stem: str) -> str | None:
    own, bare = _usual_stem(member), _bare(member.name)
    if own is not None and own != stem:
        return None
    if stem and bare != stem:
        if not re.match(re.escape(stem) + "[._-]", bare):
            return None
        bare = bare[len(stem) + 1 :]
    # A damaged member must be reported, since the set would load without it as another model.
    return bare.replace(".", "_") if own is not None or is_market(member) else None


def _stems(files: list[SourceFile], chosen: SourceFile | None, stem: str | None) -> list[str]:
    if chosen is None and stem is None:
        return sorted({s for f in files if (s := _usual_stem(f)) is not None and is_matrix(f)})
    if chosen is None:
        return [(stem or "").rstrip("._-")]
    if (own := _usual_stem(chosen)) is not None:
        return [own]
    bare = _bare(chosen.name)
    if any(_usual_stem(f) == bare for f in files if f.name.startswith(bare)):
        return [bare]
    return [re.sub(r"[._-]?[^._-]*$", "", bare, count=1)]


def _name_patterns(name: str) -> Iterator[tuple[str, str]]:
    """The name with a gap for one word, and what that word stands for."""
    for alias, pattern in _WORDS.items():
        for word in re.finditer(pattern, name, re.IGNORECASE):
            yield f"{name[: word.start()]}*{name[word.end() :]}", alias
    for word in () if _PROGRAM_WORD.search(name) else _LETTER.finditer(name):
        yield f"{name[: word.start()]}?{name[word.end() :]}", word[0].capitalize()


def _evidence(pattern: str, same_ending: bool, group: Group) -> tuple[int, ...]:
    """Why the gap in this pattern should name the matrices, the strongest reason first."""
    shapes = [market_shape(group[k]) for k in ("B", "C", "Cp", "Cv") if k in group]
    has_ports = any(shape and shape[0] != shape[1] for shape in shapes)
    is_word, is_last = "*" in pattern, _ANY_ENDING.sub("", pattern).endswith("?")
    return is_word, same_ending, has_ports, {"K", "M"} <= group.keys(), is_last, len(group)


def _is_model(group: Group) -> bool:
    """Whether it has K and M, or A and one more, and these can be square matrices."""
    if not ({"K", "M"} <= group.keys() or ("A" in group and len(group) > 1)):
        return False
    main = [group[k] for k in ("KM" if {"K", "M"} <= group.keys() else "A")]
    shapes = filter(None, map(market_shape, main))
    return any(map(is_matrix, main)) and all(rows == columns for rows, columns in shapes)


def _groups(files: list[SourceFile]) -> list[Group]:
    """The groups that hold a model. No file is in two of them."""
    found: dict[tuple[str, bool], Group] = {}
    for member in files:
        name = member.name.removesuffix(".gz")
        # One of the files may have been saved again, with another ending.
        bare = _ANY_ENDING.sub("", name, count=1)
        for spelling, same_ending in ((bare + name[len(bare) :].lower(), True), (bare, False)):
            for pattern, alias in _name_patterns(spelling):
                found.setdefault((pattern, same_ending), {}).setdefault(alias, member)
    models = [(_evidence(*key, group), group) for key, group in found.items() if _is_model(group)]
    groups: list[Group] = []
    taken: set[SourceFile] = set()
    for _, group in sorted(models, key=lambda pair: pair[0], reverse=True):
        if _is_model(rest := {k: file for k, file in group.items() if file not in taken}):
            groups.append(rest)
            taken.update(rest.values())
    return sorted(groups, key=lambda group: min(file.name for file in group.values()))


def _has_model(names: Collection[str]) -> bool:
    return "A" in (found := {name.upper() for name in names}) or {"K", "M"} <= found


def _choose(
    files: list[SourceFile], chosen: SourceFile | None, stem: str | None, where: str
) -> dict[SourceFile, tuple[str, str]]:
    """The files of the model, each with its name and its alias."""
    groups = _groups(files)
    # In `K_A.mtx` and `M_A.mtx`, the last letter is a job's, and what comes before it is no stem.
    jobs = (x.values() for x in groups if len(set(map(_usual_stem, x.values())) - {None}) > 1)
    of_jobs = {file for job in jobs for file in job}
    files = [file for file in files if file not in of_jobs]
    stems = _stems(files, chosen, stem)
    named: dict[SourceFile, tuple[str, str]] = {}
    for f in files if len(stems) < 2 else []:
        if f.name.startswith(start := "".join(stems)) and (name := _member_name(f, start)):
            named[f] = name, ""
    if _has_model([name for name, _ in named.values()]) and chosen in (None, *named):
        return named
    if chosen is None:
        fitting = [x for x in groups if min(f.name for f in x.values()).startswith(stem or "")]
    else:
        fitting = [x for x in groups if chosen in x.values()]
    if len(stems) > 1 or (len(fitting) > 1 and chosen is None):
        options = stems if len(stems) > 1 else [x.get("K", x.get("A")).name for x in fitting]  # type: ignore[union-attr]
        raise FileError(
            f"The folder holds several models: {', '.join(map(repr, options))}. Pass the stem of "
            f"one, or any of its files, as in {f'{where}/{options[-1]}'!r}."
        )
    if not fitting:
        return named
    others = {member for group in groups for member in group.values()}
    return {member: names for member, names in named.items() if member not in others} | {
        member: (named.get(member, (_variable_name(member),))[0], alias)
        for alias, member in fitting[0].items()
    }


def read_set(
    files: list[SourceFile], name: str | None, where: str, wanted: Collection[str] = ()
) -> list[Variable]:
    """The set that has a file or a stem of this `name`, or the only one; maybe none.

    `where` the files lie is for messages. Those that are `wanted` join the set in any case.
    """
    files = sorted(files, key=lambda member: member.name)
    chosen = next((member for member in files if member.name == name), None)
    named = _choose(files, chosen, name, where)
    for member in files:
        spellings = member.name, _bare(member.name), _variable_name(member)
        asked = member is chosen or any(x in wanted for x in spellings)
        if asked and member not in named and is_matrix(member):
            named[member] = _variable_name(member), ""
    for member in named:
        if member.path is not None:
            protect(member.path)
    dofs = next((member for member, (_, alias) in named.items() if alias == "dof"), None)
    lists, variables = [], []
    for member, (own, alias) in named.items():
        if member is not dofs and not is_market(member) and is_triplets(member):
            lists.append((member, own, alias or own.capitalize()))
        elif member is not dofs:
            variables.append(dataclasses.replace(market_variable(member, own), alias=alias))
    size = max((v.shape[0] for v in variables if (v.alias or v.name) in ("K", "M")), default=0)
    return variables + (read_triplets(lists, dofs, size) if lists else [])
