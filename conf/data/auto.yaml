# null takes the paper's count, or more for a nonlinear plant, bounds, scenarios or your own cost.
train: null # [500] or 2,048
validation: null # [50] or 512
test: null # [50] or 200
batch_size: null # [20] or 64
# Draw new training states for every epoch. null: where the controller asks for it.
fresh: null
