train: 500
validation: 50
test: 50
batch_size: 20
# Draw new training states for every epoch.
fresh: false
