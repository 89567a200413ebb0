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
DEEP_OVERSHOOT = 16
#: How often that may happen in an iteration. Each time adds a ring of contact that may have to recede.
MAX_ENLARGEMENTS = 3
#: Violations below this fraction of the step's energy norm are left to the next iteration.
NEGLIGIBLE_VIOLATION = 2e-3
#: So are those below this fraction of the tolerance. This spares a loose solve most of its local problems.
HARMLESS_VIOLATION = 0.03
#: A step that raises the energy is halved, and then cut to these fractions of that. They fall ever faster,
#: since the step of a soft plate with few contacts can be many thousand times too long.
SHORTENINGS = tuple(0.5**k for k in (0, 1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30))

# Starts that the user gives

#: A start whose Newton step is this fraction of the solution is no better than nested iteration's.
LONG_STEP = 0.5
#: Nor is it if the step passes a bound, and its relative length times the unknowns across the mesh is above
#: this. The rim of the contact set then has to cross more cells than local solves reach in an iteration.
FAR = 25
#: The same for a load step as the coarse grids see it, when no cycle has been spent on it yet.
LOOKS_FAR = 8
#: A start is also given up if this many iterations on changing active sets have not shortened the step
#: tenfold.
PATIENCE = 3
#: A predicted start is dropped if clipping it to the bounds costs this fraction of the energy that it gains.
PREDICTION_CREASE = 0.02
#: Or if it changes this fraction of the active set. It would then hide how far the rim has to go.
PREDICTION_CHANGE = 0.02

# The stopping test

#: A looser ``rtol`` counts as this. The few cycles that it would take cannot reveal a slow mode.
LOOSEST_RTOL = 1e-2
#: Ritz values approach the smallest eigenvalue from above, so the error bound uses this fraction of them.
RITZ_SAFETY = 0.5
#: With a smallest Ritz value below this, multigrid is missing some modes, and convergence is irregular.
HEALTHY_RITZ_VALUE = 0.1
#: The residual along a step shows only a part of what rounding did to it, so counts this many times.
DRIFT_MARGIN = 10
#: A step from a point this much larger than its result leaves the rounding errors of that point.
CANCELLATION = 10
#: The linear error that is not worth removing, as a fraction of the rounding floor. Rounding the answer
#: itself causes about 1/40 of the floor.
BELOW_FLOOR = 1e-3

# Nested iteration

#: If the solution need not lie in H², and the first Newton step is longer than this fraction of it, the grids
#: have missed a singular part, and nested iteration is repeated. With fewer unknowns, that gains nothing.
SINGULAR_STEP, SINGULAR_UNKNOWNS = 0.1, 30_000
#: A penalty spring's stiffness over its node's. Softer springs smear the contact set; stiffer ones break it.
PENALTY_STIFFNESS = 8.0
#: Newton's method stops when its steps have shrunk by these factors, on the first grid, the second and so on.
#: A needless contact recedes by one node a step, so any that is left costs far more on the next grid.
NESTED_TOLERANCES = 3e-2, 5e-3, 1e-3, 1e-5
#: The same for a solution that need not lie in H². The grids can place its contact set only roughly anyway.
ROUGH_NESTED_TOLERANCES = 3e-2, 1e-3
#: The factor and the most steps on the coarsest grid, where the contact set may have to cross the plate.
COARSEST_NEWTON = 1e-3, 200
#: This factor is enough if the same springs stay engaged.
NESTED_SETTLED = 0.1
#: A step that the springs cut to this fraction was a free body's fall, whose size says nothing of the error.
FREE_FALL = 1e-3
#: The most Newton steps on the first grid. Grid l costs 4¹⁻ˡ as much, and may take l² times as many.
NESTED_MAX_STEPS = 30

# Local obstacle problems

#: Unknowns in a patch: about 6 cells in radius with P2. Smaller ones move the contact set too slowly.
PATCH_SIZE = 500
#: With more unknowns on a rank, patches grow like their square root, since a Newton step then costs more.
PATCHES_GROW_FROM = 250_000
#: Patches grow by these factors from one iteration to the next. A solve that needs many is moving a stray
#: contact, or a rim, by one patch at a time.
PATCH_GROWTH = 1, 1, 2, 4
#: They grow only for this few violations on a rank. Many make a large patch take many active set steps.
FEW_VIOLATIONS = 30
#: They grow no larger than this, since the cost of one rises like the square of its size.
LARGEST_PATCH = 2400
#: A violation within this inner fraction of a patch needs no patch of its own.
PATCH_CORE = 0.45
#: Where the fraction ``PINNED`` of the bounds is active, corrections die out at once, so the core is larger.
PINNED, PINNED_PATCH_CORE = 0.8, 0.7
#: The links of the matrix that a patch may reach into another rank. Each costs a copy of a ring of rows.
PATCH_RINGS = 4
#: Sweeps over the patches in one iteration. What is left after these needs a Newton step.
MAX_LOCAL_SWEEPS = 4
#: A local solve may leave this fraction of a negligible violation, so that it is not called again for it.
LOCAL_TOLERANCE = 0.5
