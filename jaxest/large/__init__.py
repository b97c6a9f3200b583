"""Large sparse models. They are projected on Krylov spaces until the answer settles.

equations.py   the sparse matrices, their factors, and the spaces that they generate
directions.py  the vectors that a problem reads and excites, from which those spaces start
priors.py      the covariances of a whole initial field and of a field of inputs
model.py       those three together, and which spaces hold which answers
subspace.py    a basis that grows from such spaces
projection.py  the small dense problem on a basis, which the engine solves
settle.py      growing the basis until an answer settles
"""
