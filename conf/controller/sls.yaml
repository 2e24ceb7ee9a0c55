name: sls
_target_: graphlqr.controllers.sls.SLS
hops: 3
# The steps of each response. null: 10, or more with horizon=auto or inf.
length: null
form: robust # or exact
