"""An FMI 2.0 co-simulation unit around the C. FMPy lends its headers, packs it and validates it."""

import io
import os
import shlex
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path
from types import ModuleType
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ..._support import require, warn
from .labels import range_checks, variable_ranges
from .source import Simulator, write_c
from .text import literal, template

_SOURCES = ("model.c", "fmu.c")


def _fmpy(module: str = "fmpy") -> ModuleType:
    return require(module, "fmu", "Exporting an FMU")


def _variables(simulator: Simulator) -> list[tuple[str, str, str]]:
    """The name, causality and variability of each, in the order of their value references."""
    kinds = ("input", "continuous"), ("output", "continuous"), ("parameter", "tunable")
    variables = [(name, *kind) for names, kind in zip(simulator.names, kinds) for name in names]
    for stem, row in zip(("x_start", "v_start"), simulator.start):
        while any(name.startswith(f"{stem}[") for name, *_ in variables):
            stem += "_"
        variables += [(f"{stem}[{i}]", "parameter", "fixed") for i in range(len(row))]
    return variables


def _starts(simulator: Simulator) -> list[float]:
    """An input starts at zero, or as near to it as its range allows."""
    system = simulator.system
    ends = variable_ranges(system, simulator.names)[:, : system.n_inputs + system.n_outputs]
    defaults = () if simulator.defaults is None else simulator.defaults
    return np.concatenate([np.clip(0, *ends), defaults, simulator.start.ravel()]).tolist()


def _add_variables(root: Element, simulator: Simulator, starts: list[float]) -> None:
    m, q = simulator.system.n_inputs, simulator.system.n_outputs
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    for i, (name, causality, variability) in enumerate(_variables(simulator)):
        variable = SubElement(variables, "ScalarVariable", name=name, valueReference=str(i))
        variable.attrib |= {"causality": causality, "variability": variability}
        SubElement(variable, "Real", {} if causality == "output" else {"start": literal(starts[i])})
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for index in map(str, range(m + 1, m + q + 1)):
        # An output changes only in a step, so a loop around the unit is not algebraic.
        SubElement(outputs, "Unknown", index=index, dependencies="")
        SubElement(initial, "Unknown", index=index)


def _description(simulator: Simulator, guid: str, starts: list[float]) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=simulator.name,
        guid=guid,
        description=f"Takes any communication step, in parts of at most {simulator.dt!r}.",
        generationTool="jaxmor",
    )
    unit = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=simulator.name,
        canHandleVariableCommunicationStepSize="true",
        canInterpolateInputs="true",
        canGetAndSetFMUstate="true",
    )
    files = SubElement(unit, "SourceFiles")
    for name in _SOURCES:
        SubElement(files, "File", name=name)
    categories = SubElement(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=name)
    SubElement(root, "DefaultExperiment", startTime="0.0", stepSize=literal(simulator.dt))
    _add_variables(root, simulator, starts)
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True)


def _compiler() -> list[str] | None:
    if chosen := shlex.split(os.environ.get("CC", ""), posix=os.name == "posix"):
        if shutil.which(chosen[0]) is None:
            raise FileNotFoundError(f"The compiler `{chosen[0]}`, named by CC, does not exist.")
        return chosen
    return next(([path] for path in map(shutil.which, ("cc", "gcc", "clang")) if path), None)


def _add_binary(folder: Path, name: str) -> None:
    if (compiler := _compiler()) is None:
        warn("No C compiler was found, so the FMU has only its sources. Install one, or set CC.")
        return
    fmpy = _fmpy()
    target = folder / "binaries" / fmpy.platform / (name + fmpy.sharedLibraryExtension)
    target.parent.mkdir(parents=True)
    headers = Path(fmpy.__path__[0]) / "c-code"
    # Hidden symbols keep two units of one name apart in a process.
    flags = ["-std=c99", "-shared", "-fPIC", "-fvisibility=hidden", f"-I{headers}"]
    flags.append("-DFMI2_OVERRIDE_FUNCTION_PREFIX")
    flags += [] if any(word.startswith("-O") for word in compiler) else ["-O3"]
    sources = [folder / "sources" / file for file in _SOURCES]
    command = [*compiler, *flags, *map(str, sources), "-o", str(target), "-lm"]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        raise ChildProcessError(
            f"`{compiler[0]}` could not compile the FMU: {result.stderr[-800:]}"
        )


def build_fmu(simulator: Simulator) -> bytes:
    pack, validate = _fmpy("fmpy.util").create_zip_archive, _fmpy("fmpy.validation").validate_fmu
    if simulator.defaults is None and simulator.n_parameters:
        raise ValueError(
            f"`p` is missing: an FMU needs start values for the {simulator.n_parameters} "
            "parameter(s). They can still be set from outside."
        )
    header, source = write_c(simulator)
    source += "\n" + template("rescale.c", name=simulator.name)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source)}}}"
    starts = _starts(simulator)
    unit = template(
        "fmu.c",
        name=simulator.name,
        guid=guid,
        start=literal(starts),
        variables=len(starts),
        ranges=range_checks(simulator.system, simulator.names),
    )
    with tempfile.TemporaryDirectory() as name:
        folder, archive = Path(name), io.BytesIO()
        (folder / "sources").mkdir()
        for file, text in (("model.h", header), ("model.c", source), ("fmu.c", unit)):
            (folder / "sources" / file).write_bytes(text.encode("ascii"))
        (folder / "modelDescription.xml").write_bytes(_description(simulator, guid, starts))
        if problems := validate(name):
            raise ValueError(f"FMPy finds the FMU invalid: {' '.join(problems)}")
        _add_binary(folder, simulator.name)
        pack(archive, name)
    return archive.getvalue()
