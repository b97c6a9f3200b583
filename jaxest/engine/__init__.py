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
The engine is pure JAX: it never asks whether it is traced. ../calls has the short cuts.
"""

from .continuous.augmentation import (
    coefficients_of,
    initial_prior,
    sizes_of,
)
from .continuous.terms import Sizes, augmented_rows
from .discretise.assemble import Discretised, discretise
from .discretise.conditioning import is_ill_conditioned
from .discretise.discrete import sampled_filter
from .discretise.method import has_constant_spans
from .discretise.span import Span
from .discretise.step_cache import MOST_STEPS
from .discretise.timeline import jump_sizes, timeline_of
from .discretise.transition import (
    Anchors,
    anchors_of,
    initial_map,
    input_spans,
    move,
    relative_error,
    transition,
)
from .inference.cost import cost_at, cost_of
from .inference.differentiable import differentiable_moments
from .inference.error_matrix import error_matrix
from .inference.interpolation import (
    Factorised,
    Segments,
    factorise,
    interpolate_covariance,
    interpolate_solution,
)
from .inference.mismatch import mismatch_errors
from .inference.moments import kalman_filter, smoothed_covariances
from .inference.path_draws import path_draws
from .inference.sampled_steady_state import sampled_steady_covariance
from .inference.smoothing import Smoothed, run_smoother
from .inference.solve import solve_model, solve_unchecked, stationary_value
from .inference.steady_state import (
    constant_matrices,
    covariance_after,
    has_constant_matrices,
    riccati_span,
    steady_covariance,
)
from .inference.time_invariant import Step, step_of, take_step
from .inference.trajectories import (
    Covariances,
    Nodes,
    Trajectories,
    nodes_from,
    smoothed_errors,
    smoothed_trajectories,
    unchecked_covariances,
)
from .kalman.covariance import FilterState, update
from .kalman.equations import multiply, stationary_form
from .kalman.gate import Compared, Gate, gated_steps, judge, new_gate
from .kalman.model import (
    Diagnostics,
    Moments,
    Solution,
    Sources,
    StateSpace,
    independent_channels,
    no_sources,
)
from .kalman.noise_roots import noise_roots
from .kalman.sqrt import SqrtState
from .kalman.sqrt_runs import initial_root

__all__ = [
    "MOST_STEPS",
    "Anchors",
    "Compared",
    "Covariances",
    "Diagnostics",
    "Discretised",
    "Factorised",
    "FilterState",
    "Gate",
    "Moments",
    "Nodes",
    "Segments",
    "Sizes",
    "Smoothed",
    "Solution",
    "Sources",
    "Span",
    "SqrtState",
    "StateSpace",
    "Step",
    "Trajectories",
    "anchors_of",
    "augmented_rows",
    "coefficients_of",
    "constant_matrices",
    "cost_at",
    "cost_of",
    "covariance_after",
    "differentiable_moments",
    "discretise",
    "error_matrix",
    "factorise",
    "gated_steps",
    "has_constant_matrices",
    "has_constant_spans",
    "independent_channels",
    "initial_map",
    "initial_prior",
    "initial_root",
    "input_spans",
    "interpolate_covariance",
    "interpolate_solution",
    "is_ill_conditioned",
    "judge",
    "jump_sizes",
    "kalman_filter",
    "mismatch_errors",
    "move",
    "multiply",
    "new_gate",
    "no_sources",
    "nodes_from",
    "noise_roots",
    "path_draws",
    "relative_error",
    "riccati_span",
    "run_smoother",
    "sampled_filter",
    "sampled_steady_covariance",
    "sizes_of",
    "smoothed_covariances",
    "smoothed_errors",
    "smoothed_trajectories",
    "solve_model",
    "solve_unchecked",
    "stationary_form",
    "stationary_value",
    "steady_covariance",
    "step_of",
    "take_step",
    "timeline_of",
    "transition",
    "unchecked_covariances",
    "update",
]
