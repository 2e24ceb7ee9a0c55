name: data
_target_: graphlqr.sources.logs.data.data
# A CSV or Excel log, or a list of them, one for each experiment.
path: null
# Lists of its columns.
outputs: null
inputs: null
disturbances: null
# A file or a list of edges. With null, all nodes are linked.
graph: null
# The node of each column; null goes by their names, or else evenly.
output_nodes: null
input_nodes: null
# Weights on the outputs and the inputs; null divides each by its variance in the log.
Q: null
R: null
# The states for each output; null chooses them by cross-validation.
order: null
# Values for some columns, as in {hall: 21}; null is the steady state nearest to the log's means.
operating_point: null
# Further models that the log would allow too; 0 for none.
variants: 8
# The share at the end of each log that is kept back to test the model.
holdout: 0.2
# The model takes one step for this many rows.
every: 1
# The unit of the model's period, such as s or min.
time_unit: null
# Needed only where the files leave it open, and an error or a note then says so.
time: null
dayfirst: null
period: null
decimal: null
encoding: null
nodes: null
directed: null
first_node: null
# As for system=file. Units default to the log's, and sizes to its standard deviations.
names: null
node_kinds: null
output_units: null
input_units: null
output_sizes: null
input_sizes: null
support: null
check_modes: true
