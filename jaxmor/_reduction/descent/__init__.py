"""Descent on a loss of the reduced model: the loop, its steps, and the bases as its unknowns."""

from .bases import Bases, TunedBases, tune_bases
from .loop import Findings, Iterate, Position, descend, score
from .runs import RunsLoss, errors_on_grid, runs_loss
from .wide import WideBases, descend_on_probes, from_snapshots, width_for
