"""The sizes at which one method gives way to another.

Dense linear algebra takes time in proportion to the cube of the number of states, so most of these
mark where it becomes too slow. A limit on what a file or a generator may hold is kept beside the
code that refuses it.
"""

# Dense matrices.

DENSE_LIMIT = 4000
"""The most rows that a square dense matrix may have: 128 MB, and about a minute to decompose."""
DENSE_COPY_LIMIT = 600
"""The most states for which dense methods come first, where a scalable method exists too."""
DENSE_BLOCK_LIMIT = 1000
"""The most rows of a diagonal block of a sparse matrix whose eigenvalues are all computed."""
DENSE_OPERATOR_LIMIT = 40_000
"""The most entries of a sparse matrix that torch multiplies faster as a dense one."""
SPARSE_GAIN_FROM = 20_000
"""The fewest weights on pairs of nodes that a simulation gathers into one sparse matrix."""

# The plant.

EXACT_SAMPLING_LIMIT = 300
"""The most machines of a grid that ``step=auto`` samples exactly, which makes ``A`` dense."""
MARGINAL_MODES_LIMIT = 2000
"""The most states of a plant in which modes on the unit circle are looked for."""

EQUATIONS_LIMIT = 400
"""The most states of a plant from ``from_function``, whose Jacobians and programs are dense."""

# Designs and the optimum.

RICCATI_LIMIT = 2000
"""The most states for which a Riccati equation is solved."""
EXACT_DESIGN_LIMIT = 400
"""The most states for which a design descends on the exact cost, unless ``method`` asks for it."""

# The closed loop. Its states include the controller's memory.

DENSE_LOOP_LIMIT = 2000
"""The most states of a loop that is analysed as a dense matrix."""
SPARSE_LOOP_LIMIT = 250_000
"""The most states of a plant whose loop is analysed as a sparse matrix."""
MARGINS_LIMIT = 500
"""The most states of a loop whose gain, phase and delay margins are computed."""
DELAY_STATES_LIMIT = 20_000_000
"""The most numbers that delays may keep on their way."""
KEPT_STEPS_LIMIT = 2_000_000
"""The most numbers of a simulation that are kept, so that its long run can go on from them."""

# Proofs.

MULTIPLIER_SEARCH_LIMIT = 300
"""The most states for which the search for a proof solves one Riccati equation after another."""
NONLINEAR_PROOF_LIMIT = 1000
"""The most states of a proof with a nonlinearity or a limit, unless it can go mode by mode."""
NONLINEAR_READS_LIMIT = 20_000_000
"""The most signals × states of a dense proof with a nonlinearity."""
GRID_PROOF_LIMIT = DENSE_LIMIT
"""The most states of a linear loop on a grid with the sparse step, which has no sparse proof."""
HIDDEN_UNITS_LIMIT = 2500
"""The most hidden units, over all nodes and layers, that get multipliers for each layer."""

SECTOR_LIMIT = 1500
"""The most states and nonlinear operations in one step of a loop whose region is proved."""

# Exports.

FAILURES_LIMIT = 150
"""The most single failures of a link or a sensor whose loops an export proves."""
COMPILED_NODES_LIMIT = 300
"""The most nodes whose C an export builds and runs."""

# Variants.

VARIANTS_LIMIT = 200
"""The most variants of one plant."""
CORNERS_LIMIT = 16
"""The most corners of some ranges that all become variants."""
MIXTURES_LIMIT = 80
"""The most states of a loop that is proved for the plants between its variants."""

# Figures.

RESPONSE_FIGURE_LIMIT = 5000
"""The most states of a plant whose response a figure or a report shows unasked."""
MODES_FIGURE_LIMIT = 1000
"""The most states of a loop whose modes and gains are drawn."""

# Threads.

PARALLEL_TESTS_LIMIT = 10_000
"""The most states of systems that are tested several at a time. Larger ones would fill memory."""
