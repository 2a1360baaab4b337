"""What MkDocs needs to build the manual from plain Markdown and plain docstrings."""

import re

import griffe

_SECTION = re.compile(r"^((?:Args|Raises|Warns|Returns)\b.*:)\n((?: {4}.*\n?)+)", re.MULTILINE)


def on_page_markdown(markdown, **_):
    """The site holds only this folder, so a link to the rest of the clone becomes its path."""
    return re.sub(r"\[([^\]]*)\]\(\.\./([^)]*)\)", r"\1 (`\2`)", markdown)


def _as_list(section):
    items = re.sub(r"^ {4}(\w[\w, ]*):", r"- **`\1`**:", section[2], flags=re.MULTILINE)
    return f"*{section[1]}*\n\n" + re.sub(r"^ +", "  ", items, flags=re.MULTILINE)


class ArgumentLists(griffe.Extension):
    """Griffe's own parsers take one name for each entry, and would misread `B, C: ...`."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = _SECTION.sub(_as_list, obj.docstring.value)


def _function(module, name):
    for member in module.members.values():
        if member.is_alias:
            continue
        if member.is_function and member.name == name:
            return member
        if member.is_module and (found := _function(member, name)):
            return found
    return None


class FunctionsFirst(griffe.Extension):
    """Where a function has the name of its module, as `reduce` does, Griffe takes the module."""

    def on_package(self, *, pkg, **_):
        for name in map(str, pkg.exports):
            if pkg[name].is_alias and pkg[name].is_module:
                function = _function(pkg[name].final_target, name)
                pkg.set_member(name, griffe.Alias(name, function))
