"""Set-membership estimation: hard bounds on the state from readings with bounded errors.

Each bound is a linear program (LP) in k unknowns: maximise p'x subject to lower <= d'x <= upper,
with one constraint, or row, for each reading and each limit of the prior. The methods, and the
section and equation numbers in this package, are from Gabasov, Dmitruk and Kirillova, "Optimal
observation of nonstationary dynamical systems". The code keeps the paper's terms:

    support              basis: k independent rows, each active at one of its limits
    potentials           Lagrange multipliers (dual variables) of those rows
    pseudostate          basic solution: the point where those rows meet, which may be infeasible
    pseudosignal         d'x for each row, at the pseudostate
    companion elements   the basic solution and multipliers of a basis
    possible state       feasible point
    posterior set        feasible set
    contradictory        infeasible
    suboptimality        duality gap
    dual method          dual simplex method
    long step            bound-flipping ratio test
    direct method        a primal-feasible method that also keeps a dual bound
    labour               work, counted in passes over all readings
"""
