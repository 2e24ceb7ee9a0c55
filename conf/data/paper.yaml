train: 500
validation: 50
test: 50
batch_size: 20
# Draw new training states for every epoch. null: where the controller asks for it.
fresh: null
