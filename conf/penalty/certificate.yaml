name: certificate
_target_: graphlqr.training.certificate_penalty.CertificatePenalty
weight: 300.0
rate: 0.998
