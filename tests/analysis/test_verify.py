"""Tampered certificates: whatever ``verify`` accepts must be true of the loop."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from builders import quick
from loops import network, plant

from graphlqr import Certificate, PlantConfig, certify, verify
from graphlqr.sources.diffusion import diffusion

TANH = [[[[1.0]]], [[[-0.8]]]]
# Each is x⁺ = a x + sat(law(x)) at every node, so its rate, margin and region are known.
LOOPS = {
    "linear": (0.9, [[[[-0.3]]]], None, {"rate": 0.6, "margin": 0.4, "radius": 0.6}),
    "tanh": (0.5, TANH, None, {"rate": 0.5, "margin": 0.5, "radius": 0.3}),
    "deep": (0.9, [[[[1.0]]], *TANH], None, {"rate": 0.9, "margin": 0.1, "radius": 0.1}),
    "limited": (0.8, [[[[-0.5]]]], 0.5, {"rate": 0.8, "margin": 0.2, "radius": 0.3}),
    "interval": (0.5, TANH, None, {"rate": 0.5, "margin": 0.5, "radius": 0.3}),
    "sparse": (0.9, [[[[-0.3]]]], None, {"rate": 0.6, "margin": 0.4, "radius": 0.6}),
    "region": (1.2, TANH, None, {"region": 3.998, "radius": 0.4}),
    "limited region": (1.05, [[[[-0.6]]]], 0.5, {"region": 10, "radius": 0.45}),
    "sparse region": (1.05, [[[[-0.6]]]], 0.5, {"region": 10, "radius": 0.45}),
}


@cache
def proved(kind):
    a, layers, limit, _ = LOOPS[kind]
    identity = sp.eye_array(2001, format="csr") if "sparse" in kind else np.eye(2)
    system = plant(a * identity, identity, limit=limit)
    if kind == "interval":
        system = diffusion(np.random.default_rng(0), 12, a=[a], b=[1.0])
    made = network(system, layers)
    certificate = certify(made, system)
    assert verify(certificate, made, system)
    return certificate, made, system


def lies(kind):
    """For each field, values that are false of the loop."""
    truth, false = LOOPS[kind][3], {}
    if "region" in truth:
        false |= dict.fromkeys(
            ("region_radius", "scaled_region"), (1.001 * truth["region"], np.inf)
        )
        false |= {"certified": [True], "rate": [0.999], "margin": [1e-9], "scaled_margin": [1e-9]}
        false |= dict.fromkeys(("proved_overshoot", "scaled_overshoot"), (1e9,))
    else:
        false |= {"rate": [0.999 * truth["rate"], 0.0, -1.0]}
        false |= dict.fromkeys(("margin", "scaled_margin"), (1.001 * truth["margin"], np.inf))
        false |= dict.fromkeys(("proved_overshoot", "scaled_overshoot"), (0.999, -np.inf))
    false |= {"spectral_radius": [truth["radius"] - 0.01, 1.01], "scope": ["conserved", "unseen"]}
    false |= {"method": [None, "guess", "xi" if "region" in truth else "interval sparse"]}
    return [{name: value} for name, values in false.items() for value in values]


def test_every_field_is_tampered_with():
    covered = {name for kind in LOOPS for lie in lies(kind) for name in lie}
    # The nearest failure is what a search found, and no claim.
    no_claims = {"note", "witness", "nearest_failure"}
    assert {field.name for field in fields(Certificate)} - covered == no_claims


@pytest.mark.parametrize("kind", LOOPS)
def test_a_false_field_is_refused(kind):
    certificate, made, system = proved(kind)
    for lie in lies(kind):
        assert not verify(replace(certificate, **lie), made, system), lie


def corruptions(value, rng):
    yield from (value * factor for factor in (0, -1, 1e-3, 0.9, 1e3))
    yield from (np.full(value.shape, fill) for fill in (np.nan, np.inf, 1.0))
    yield from (value * rng.uniform(0.5, 2, value.shape), value.ravel()[:-1], value + 1j)
    if value.ndim == 2:
        skew = 1e8 * rng.standard_normal((len(value),) * 2)
        yield value + (skew - skew.T)[:, : value.shape[1]]


@pytest.mark.parametrize("kind", LOOPS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_change_to_the_witness_supports_a_false_claim(kind):
    (certificate, made, system), rng = proved(kind), np.random.default_rng(0)
    truth = LOOPS[kind][3]
    for name, value in certificate.witness.items():
        rest = {key: array for key, array in certificate.witness.items() if key != name}
        if "region" in truth:
            claims = [{"region_radius": 1.001 * truth["region"]}]
            claims.append({"certified": True, "rate": 1 - 1e-9})
        elif name.startswith("robust_"):
            claims = [{"margin": 1.001 * truth["margin"]}]
        else:
            claims = [{"rate": 0.999 * truth["rate"]}, {"proved_overshoot": 0.999}]
        changed = [rest | {name: other} for other in corruptions(value, rng)]
        for witness in [rest, *changed[:: 3 if "sparse" in kind else 1]]:
            for claim in claims:
                forged = replace(certificate, witness=witness, **claim)
                assert not verify(forged, made, system), (name, claim)


@pytest.mark.parametrize("kind", ["limited region", "sparse region"])
def test_a_certificate_carries_its_limit(kind):
    certificate, made, system = proved(kind)
    free = replace(system, actuator_limit=None)
    assert verify(certificate, made, free)
    assert verify(certificate, made, free, PlantConfig(actuator_limit=5.0))
    assert not verify(certificate, made, free, PlantConfig(actuator_limit=0.2))
    assert not verify(replace(certificate, region_radius=1e6), made, free)
    assert not verify(replace(certificate, certified=True, rate=1 - 1e-9), made, free)
    assert not verify(certify(made, free), made, system)


def test_a_run_stores_the_limit_with_the_witness(tmp_path):
    system = plant(1.05 * np.eye(2), np.eye(2))
    run = quick(tmp_path, system=system, controller="truncated_lqr", plant={"actuator_limit": 0.5})
    assert not certify(run.controller(), run.system()).certified
    assert verify(run.certificate(), run.controller(), system)
    assert not verify(replace(run.certificate(), region_radius=11.0), run.controller(), system)
