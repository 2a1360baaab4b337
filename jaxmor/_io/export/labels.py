"""A system's names and ranges in C. A user's text is never code, a comment or a format."""

import re
import string
import unicodedata

import numpy as np
from jaxtyping import Float

from ..._model import Names, System, given_names, terms_of, validity_of, with_slack
from .text import literal

_AS_THEY_ARE = frozenset((string.ascii_letters + string.digits + " _.,:'()[]+-").encode())


def identifier(text: str) -> str:
    """Its runs of Latin letters and digits, joined by underscores. It may be empty."""
    letters = unicodedata.normalize("NFKD", text)
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return "_".join(re.findall("[A-Za-z0-9]+", plain))


def quoted(text: str) -> str:
    """A string literal of the text in UTF-8. An octal escape ends after three digits."""
    return '"' + "".join(chr(b) if b in _AS_THEY_ARE else f"\\{b:03o}" for b in text.encode()) + '"'


def _positions(prefix: str, names: tuple[str, ...]) -> str:
    words: dict[str, int] = {}
    for i, name in enumerate(names):
        word = identifier(name) or str(i)
        while word in words:
            word += f"_{i}"
        words[word] = i
    return "enum {\n" + ",\n".join(f"    {prefix}_{x} = {i}" for x, i in words.items()) + "\n};\n"


def header_labels(model: str, system: System, names: Names) -> dict[str, str]:
    """For the templates: the lists of names, constants for their positions, and the ranges."""
    values = {
        group[:-1] + "_names": "{" + ", ".join([*map(quoted, texts), "NULL"]) + "}"
        for group, texts in names._asdict().items()
    }
    given, known = given_names(system), validity_of(system)
    parts = [_positions(f"{model}_{letter}", x) for letter, x in zip("uyp", given) if x]
    limits = [
        f" *   {letter}[{i}] from {low!r} to {high!r}\n"
        for letter, ends in (("u", known.inputs), ("p", known.box))
        for i, (low, high) in enumerate([] if ends is None else ends.T.tolist())
    ]
    if limits:
        heading = "/* The model was reduced for these ranges, which each step checks:\n"
        parts.append("".join([heading, *limits, " */\n"]))
    return values | {"labels": "".join(f"\n{part}" for part in parts)}


def variable_ranges(system: System, names: Names) -> Float[np.ndarray, "2 variables"]:
    """Those of the inputs, the outputs and the parameters; infinite where there is none."""
    known = validity_of(system)
    parts = [np.full((2, len(group)), [[-np.inf], [np.inf]]) for group in names]
    for part, ends in zip(parts, (known.inputs, None, known.box)):
        if ends is not None:
            part[:, : ends.shape[1]] = ends[:, : part.shape[1]]
    return np.hstack(parts)


def step_limits(system: System, names: Names) -> str:
    """For each input and then each parameter, the values beyond which a step reports it."""
    ends = with_slack(variable_ranges(system, names))
    inputs, _, parameters = np.split(ends.T, np.cumsum([system.n_inputs, system.n_outputs]))
    if not terms_of(system):
        # The error of a linear model grows only in proportion to its input.
        inputs[:] = -np.inf, np.inf
    return literal(np.vstack([inputs, parameters]))


def range_checks(system: System, names: Names) -> str:
    """For each variable of an FMU, its limits and the warning for a value beyond them."""
    ends, rows = variable_ranges(system, names), []
    variables = [(group[:-1], name) for group, texts in names._asdict().items() for name in texts]
    for (noun, name), (low, high), limits in zip(variables, ends.T, with_slack(ends).T):
        text = (
            f"The {noun} '{name}' is outside the range {low:.7g} to {high:.7g} that this model was "
            "reduced for. Its error is not known there."
        )
        # A logger reads `%` as printf does, and `#` as the start of a reference to a variable.
        message = quoted(re.sub("[%#]", r"\g<0>\g<0>", text)) if np.isfinite(low) else "NULL"
        rows.append(f"    {{{literal(limits[0])}, {literal(limits[1])}, {message}}}")
    return "{\n" + ",\n".join(rows) + "}"
