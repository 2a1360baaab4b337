"""Between other tools' bytes and named matrices."""

from .archive import PICKLED, member_info, open_member, read_array, read_npz, write_array
from .containers import Folders, is_tar, tar_folders, zip_folders
from .matlab5 import read_matlab5
from .matlab73 import open_matlab73
from .programs import read_dofs, read_full, read_op4, read_punch, without_grounding
from .sets import is_matrix, read_set
from .text import SourceFile, as_text, open_text, start_of
from .variables import (
    DIRECTIONS,
    MAX_DIMENSION,
    STRUCTURAL_CARDS,
    FileError,
    Labels,
    Variable,
    check_declared,
    damaged,
    format_shape,
    is_zero,
    label_text,
    mirrored,
)
from .writing import write_mat, write_npz
