"""The tuning constants of the default solver, each with its reason. They change its speed, not its answer.

Pass them to numba kernels as arguments: a kernel would freeze a global when it is compiled.
"""

# Newton steps

#: A Newton step reduces the linear error by this factor. More would be wasted if the active set changes.
REDUCTION = 0.1
#: The factor once the active set has settled. The set is checked again after that.
SETTLED_REDUCTION = 1e-3
#: Conjugate gradients pause after this many cycles, so that ``max_it`` bounds the work.
MAX_CYCLES = 100
#: Clipping a step that overshoots the bounds by this multiple of its energy norm would crease the plate, so
#: the active set is enlarged and the step is taken again.
DEEP_OVERSHOOT = 4
#: How often that may happen in an iteration. Each time adds a ring of contact that may have to recede.
MAX_ENLARGEMENTS = 3
#: Violations below this fraction of the step's energy norm are left to the next iteration.
NEGLIGIBLE_VIOLATION = 5e-3
#: A step that raises the energy after this many halvings is no descent direction, to rounding.
MAX_HALVINGS = 12

# Starts that the user gives

#: A start whose Newton step is this fraction of the solution is no better than nested iteration's.
LONG_STEP = 0.5
#: Nor is it if the step passes a bound, and its relative length times the unknowns across the mesh is above
#: this. The rim of the contact set then has to cross more cells than local solves reach in an iteration.
FAR = 40
#: A start is also given up if this many iterations on changing active sets have not shortened the step
#: tenfold.
PATIENCE = 3

# The stopping test

#: A looser ``rtol`` counts as this. The few cycles that it would take cannot reveal a slow mode.
LOOSEST_RTOL = 1e-2
#: Ritz values approach the smallest eigenvalue from above, so the error bound uses this fraction of them.
RITZ_SAFETY = 0.5
#: With a smallest Ritz value below this, multigrid is missing some modes, and convergence is irregular.
HEALTHY_RITZ_VALUE = 0.1
#: The residual along a step shows only a part of what rounding did to it, so counts this many times.
DRIFT_MARGIN = 10
#: The linear error that is not worth removing, as a fraction of the rounding floor. Rounding the answer
#: itself causes about 1/40 of the floor.
BELOW_FLOOR = 1e-3

# Nested iteration

#: If the first Newton step is longer than this, relative to the solution, the grids have missed a singular
#: part, and nested iteration is repeated. With fewer unknowns than the second number, it gains nothing.
SINGULAR_STEP, SINGULAR_UNKNOWNS = 0.1, 30_000
#: A penalty spring's stiffness over its node's. Softer springs smear the contact set; stiffer ones break it.
PENALTY_STIFFNESS = 8.0
#: Newton's method stops when its steps have shrunk by these factors, on the first grid and on the cheap ones.
#: A needless contact recedes by one node a step, so any that is left costs far more on the next grid.
NESTED_TOLERANCES = 2e-3, 1e-5
#: This factor is enough if the same springs stay engaged.
NESTED_SETTLED = 0.1
#: A step that the springs cut to this fraction was a free body's fall, whose size says nothing of the error.
FREE_FALL = 1e-3
#: The most Newton steps on the first grid. Grid l costs 4¹⁻ˡ as much, and may take l² times as many.
NESTED_MAX_STEPS = 30
