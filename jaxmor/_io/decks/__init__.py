"""The input decks of Abaqus and CalculiX: what they say, and the model that CalculiX assembles."""

from .deck import Deck, Element, Group, Label, read_deck
from .keywords import Keyword, Line, canonical, is_deck
from .model import describe_deck, has_materials, load_deck
from .steps import supports
from .vocabulary import ANALYSES, LAYOUT, LOADS, keyword_names
