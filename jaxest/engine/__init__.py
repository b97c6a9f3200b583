"""The Kalman filter and smoother under all estimators. This file is the engine's whole interface.

A question passes through four packages, in this order:

    continuous/   A problem and a `Request` become the coefficients of an ODE.
    discretise/   assemble.py builds a discrete state-space model. Its F and G are defined in
                  span.py, and computed in doubling.py (constant matrices) or varying.py (diffrax),
                  and for a system in discrete time in discrete.py.
    kalman/       `predict`, `update` and `smoother_step` are in covariance.py and, in square-root
                  form, in sqrt.py. For many states, gains.py smooths without keeping covariances.
    inference/    The answers. The gradient rule of costs is in solve.py, and that of the filter
                  and of covariances in moments.py.

Start with kalman/model.py, which states the model and the equations that the smoother solves.
standard_form.py, inference/cost.py, inference/few_steps.py and ../runtime only save time, and
change no answer. inference/cost_gradient.py spells out the gradient of a cost in three steps.
"""

from .continuous.augmentation import (
    coefficients_of,
    initial_centre,
    initial_prior,
    mean_square_prior,
    sizes_of,
)
from .discretise.assemble import Discretised, discretise
from .discretise.conditioning import is_ill_conditioned
from .discretise.timeline import jump_sizes, timeline_of
from .discretise.transition import (
    Anchors,
    anchors_of,
    follow,
    initial_map,
    input_spans,
    move,
    relative_error,
    transition,
)
from .inference.cost import target_cost
from .inference.error_matrix import error_matrix
from .inference.few_steps import few_steps_first
from .inference.mismatch import mismatch_errors
from .inference.moments import kalman_filter
from .inference.posterior import Posterior
from .inference.sampled_steady_state import sampled_steady_covariance
from .inference.smoothing import smoothed_nodes, target_matrix
from .inference.solve import solve_model
from .inference.steady_state import (
    constant_matrices,
    covariance_after,
    has_constant_matrices,
    riccati_span,
    steady_covariance,
)
from .inference.time_invariant import Step, step_of, take_step
from .inference.trajectories import Trajectories, trajectories
from .kalman.covariance import FilterState, predict, update
from .kalman.equations import stationary_form
from .kalman.model import Diagnostics, Moments
from .kalman.noise_roots import noise_roots
from .kalman.sqrt import SqrtState
from .kalman.sqrt_runs import initial_root
from .request import Request
from .solvers import (
    Dense,
    Solver,
    Sweep,
    as_solver,
    attempts_of,
    compiled_estimator,
    first_precise,
    method_of,
)
from .standard_form import at_own_times, padded, with_known_prior

__all__ = [
    "Anchors",
    "Dense",
    "Diagnostics",
    "Discretised",
    "FilterState",
    "Moments",
    "Posterior",
    "Request",
    "Solver",
    "SqrtState",
    "Step",
    "Sweep",
    "Trajectories",
    "anchors_of",
    "as_solver",
    "at_own_times",
    "attempts_of",
    "coefficients_of",
    "compiled_estimator",
    "constant_matrices",
    "covariance_after",
    "discretise",
    "error_matrix",
    "few_steps_first",
    "first_precise",
    "follow",
    "has_constant_matrices",
    "initial_centre",
    "initial_map",
    "initial_prior",
    "initial_root",
    "input_spans",
    "is_ill_conditioned",
    "jump_sizes",
    "kalman_filter",
    "mean_square_prior",
    "method_of",
    "mismatch_errors",
    "move",
    "noise_roots",
    "padded",
    "predict",
    "relative_error",
    "riccati_span",
    "sampled_steady_covariance",
    "sizes_of",
    "smoothed_nodes",
    "solve_model",
    "stationary_form",
    "steady_covariance",
    "step_of",
    "take_step",
    "target_cost",
    "target_matrix",
    "timeline_of",
    "trajectories",
    "transition",
    "update",
    "with_known_prior",
]
