"""Everything that reads the private parts of pyadjoint's and Firedrake's blocks. When they change, follow them here."""
from .blocks import BlockReader, is_differentiable, is_firedrakes, merged_variables, saves_after_writing
from .conditions import conditions_applied_to, region_of
from .equations import assembly_settings
from .functions import storage, whole_function
from .variables import checkpoint, detached, forget, has_schedule, lent, reduced_functional, restored
