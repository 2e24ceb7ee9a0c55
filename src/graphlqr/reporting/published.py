"""The numbers that Gama and Sojoudi publish: medians, with standard deviations."""

from graphlqr.reporting.statistics import number

OPTIMUM = 0.9961
"""The centralised optimum on the paper's scale. Dividing by it converts to ours."""

HYPERPARAMETERS = {
    "gnn": {
        "16×2": (1.1396, 0.0379),
        "16×3": (1.1311, 0.0338),
        "16×4": (1.1052, 0.0295),
        "32×2": (1.144, 0.0348),
        "32×3": (1.1286, 0.0275),
        "32×4": (1.1354, 0.0255),
        "64×2": (1.1409, 0.0356),
        "64×3": (1.13, 0.0272),
        "64×4": (1.1196, 0.0323),
    },
    "gf": {
        "16×2": (1.1716, 0.0319),
        "16×3": (1.1449, 0.0331),
        "16×4": (1.1295, 0.0289),
        "32×2": (1.1609, 0.0291),
        "32×3": (1.1385, 0.0358),
        "32×4": (1.1233, 0.0285),
        "64×2": (1.1466, 0.0361),
        "64×3": (1.1248, 0.0313),
        "64×4": (1.1175, 0.0251),
    },
}
"""By controller, then features × taps."""

COMPARISON = {
    "optim": (0.9961, 0.0001),
    "mlp": (0.9969, 0.0003),
    "dmlp": (1.0999, 0.0167),
    "gnn": (1.1052, 0.0295),
    "gf": (1.1175, 0.0251),
    "open_loop": (1.5961, 0.0837),
}
PARAMETERS = {"mlp": 80_000, "dmlp": 3_200, "gnn": 80, "gf": 320}
OPEN_LOOP = {"gnn": (1.1104, 0.0334), "open loop": (1.5961, 0.0837)}
"""At ‖A‖ = 0.995. The paper only plots the other norms."""

STABLE_SHARE = {
    ("gnn", "none"): dict.fromkeys((0.01, 0.0178, 0.0316, 0.0562, 0.1), "55%"),
    ("gnn", "size"): {0.01: "100%", 0.0178: "100%", 0.0316: "100%", 0.0562: "99.5%", 0.1: "90%"},
    ("gnn", "lipschitz"): {0.01: "92%", 0.1: "80%"},
    ("gnn", "both"): {0.01: "100%"},
}
"""By controller and penalty, then distance: those that the text states."""
COST_CHANGE = {("gnn", "size"): "0.25", ("dmlp", "none"): "7.5", ("mlp", "none"): "1400"}


def cells(figure: tuple[float, float] | None) -> dict[str, str]:
    if figure is None:
        return {}
    return {
        "paper": f"{figure[0]:.4f} ± {figure[1]:.4f}",
        "paper ÷ optimum": number(figure[0] / OPTIMUM, 4),
    }
