"""The outside world: files, and the models of other libraries."""

from .convert import from_control, from_pymor, from_scipy, to_control, to_pymor, to_scipy
from .decks import (
    ANALYSES,
    LAYOUT,
    LOADS,
    Deck,
    Element,
    Group,
    Keyword,
    Label,
    Line,
    canonical,
    describe_deck,
    has_materials,
    keyword_names,
    read_deck,
    supports,
)
from .export import export, written_files
from .formats import as_text
from .loading import find_model, is_part_of_a_model, load
from .native import provide_functions
from .paths import (
    as_path,
    check_target,
    foreign_file,
    is_protected,
    protect,
    replacing,
    replacing_all,
)
from .recognize import RATES, Found, read_ports, with_rates
from .saving import save
from .table import csv_header
