name: sls
_target_: graphlqr.controllers.sls.SLS
hops: 3
# The steps of each response.
length: 10
form: robust # or exact
