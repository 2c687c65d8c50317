"""Everything that reads the private parts of pyadjoint's and Firedrake's blocks. When they change, follow them here."""
from .blocks import BlockReader, assignment, is_differentiable, is_firedrakes, merged_variables, saves_after_writing
from .conditions import boundary_value, conditions_applied_to, flattened, region_of
from .equations import unknown_only_in_action
from .functions import address, storage, whole_function
from .variables import (
    analysed_lengths,
    checkpoint,
    claim,
    detach,
    has_schedule,
    is_computed,
    is_inherited,
    lent,
    reattach,
    reduced_functional,
    restored,
)
