"""A certificate between the coordinates that it was proved in and the user's order and units."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.context import ProofContext
from graphlqr.systems.standard import Axis, inward, outward


def in_user_units(certificate: Certificate, context: ProofContext) -> Certificate:
    for_margin, for_region = _factors(context)
    return replace(
        certificate,
        margin=certificate.margin * for_margin,
        region_radius=certificate.region_radius * for_region,
        scaled_margin=certificate.margin,
        scaled_region=certificate.region_radius,
        witness=_moved(certificate, context, outward),
    )


def as_proved(certificate: Certificate, context: ProofContext) -> Certificate:
    """Of the two forms of a figure, this keeps whichever claims more."""
    for_margin, for_region = _factors(context)
    margin = certificate.margin / for_margin if for_margin > 0 else certificate.margin * math.inf
    return replace(
        certificate,
        margin=float(np.fmax(margin, certificate.scaled_margin)),
        region_radius=float(
            np.fmax(certificate.region_radius / for_region, certificate.scaled_region)
        ),
        witness=_moved(certificate, context, inward),
    )


def _factors(context: ProofContext) -> tuple[float, float]:
    """With ``x = T z`` and ``u = U v``: ``‖z‖ ≤ ‖x‖ / min T``, and an error in ``A`` or ``B``
    grows by at most ``max T / min T`` or ``max U / min T``.
    """
    x, u, _ = context.loop.frame
    least = float(x.sizes.min())
    growth = max(x.sizes.max(), u.sizes.max()) / least
    # The distance to a system in the paper's form is between factors, which scaling may lose.
    return math.nan if context.lost_factors else float(1 / growth), least


def _moved(
    certificate: Certificate,
    context: ProofContext,
    move: Callable[[np.ndarray, Axis, Axis], np.ndarray],
) -> dict[str, np.ndarray]:
    """Each dense ``P``, to or from the user's state followed by the controller's memory."""
    arrays = dict(certificate.witness)
    plain = context.loop.frame.is_identity and context.loop.controller.layout.is_plain
    if plain or certificate.method in (None, "interval", "sparse") or context.enclosure is None:
        return arrays
    order = context.enclosure.order
    whole = context.loop.frame.x.extended(len(order) - context.loop.given.order)
    axis = Axis(whole.order[order], whole.sizes)
    for name in ("P", "robust_P"):
        if name in arrays and np.shape(arrays[name]) == (len(order),) * 2:
            arrays[name] = move(np.asarray(arrays[name]), axis.dual, axis)
    return arrays
