name: file
_target_: graphlqr.sources.files.system.file
# A .npz, .mat or .xlsx file, or a folder, with entries called A, B, S or graph, Q, R, ...
path: null
# Each of these is an entry of path, a file, or file:entry.
A: null
B: null
# The descriptor matrix in E dx/dt = A x + B u.
E: null
S: null
graph: null
Abar: null
Bbar: null
# A number here is that multiple of the identity.
Q: null
R: null
# N in the stage cost's 2 x'N u.
cross_weight: null
# A list works too.
names: null
initial_states: null
initial_covariance: null
disturbance: null
# Controllers see y = C x. Unlike the others, an entry called C is used only if named here.
C: null
# The node that owns each state and input: a list, an entry, a file, or by_quantity.
state_nodes: null
input_nodes: null
output_nodes: null
# Lists, entries or files too. Sizes may be one number; null takes them from Q and R.
node_kinds: null
state_names: null
input_names: null
state_units: null
input_units: null
state_sizes: null
input_sizes: null
output_names: null
output_units: null
output_sizes: null
# Entries of path to leave out.
ignore: null
# How a graph becomes S; null is scaled_adjacency.
support: null
# The sampling step of a continuous-time model; null for a discrete-time one.
dt: null
# The step of a discrete-time model.
period: null
# The unit of dt or period, such as s or min, for figures and margins.
time_unit: null
# Needed only where the files leave it open, and an error then asks for it.
nodes: null
directed: null
first_node: null
decimal: null
encoding: null
# Test stabilisability and detectability.
check_modes: true
