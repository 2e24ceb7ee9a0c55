name: certificate
_target_: graphlqr.training.certificate_penalty.CertificatePenalty
weight: 300.0
# null: 0.998, or nearer 1 for a slow plant with horizon=auto or inf.
rate: null
