"""`reduce` without points, and `reduce_adaptive`: the one loop, joined to its parts."""

from .adaptive import reduce_adaptive
from .coverage import LONG, Coverage, DomainCoverage, with_branch_cut
from .loop import SURROGATE_MARGIN, Trial, refine_until_negligible, truncation_budget
from .pipeline import find_band, reduce_automatically
from .report import CheckReport
from .request import Request, check_in_time, read_box, read_input_range, read_request
from .sensitivity import SensitivityBases, differentiable
