from .design import sensitivity as sensitivity
from .field import field_band as field_band
from .hard_sets import hard_bounds as hard_bounds
from .hard_sets import posterior_set as posterior_set
