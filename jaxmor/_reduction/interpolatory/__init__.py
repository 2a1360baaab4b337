"""The paper's method: from points to interpolation vectors, and on to their dominant subspaces.

See Goyal, Pontes Duff and Benner, "Dominant Subspaces of High-Fidelity Nonlinear Structured
Parametric Dynamical Systems and Model Reduction". Throughout, basis vectors are stored as rows.
"""

from .batch import PointBatch, as_rows, check_connected, check_reducible, complete, refuse_singular
from .compression import NEGLIGIBLE, factor_rank
from .dominant import DominantSubspaces, dominant_directions, streamed_directions, traced_directions
from .responses import point_errors, relative_error, sampled_responses
from .scaling import balanced, join, shares
from .streaming import CompressedBases, stream_bases, whole_bases
from .vectors import left_sources, right_sources, term_groups
from .weights import WeightedPoints, point_weights, quadrature, unit_weights, weigh_points
