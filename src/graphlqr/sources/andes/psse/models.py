"""From the parameters of PSS/E's dynamic models to those that make ANDES's behave alike.

PSS/E gives every parameter on the machine's rating. ANDES computes on the system's base, and
converts only some of them, so the others are converted here. ``rating`` is always the machine's,
in p.u. of the system's base.
"""

from collections.abc import Callable
from typing import NamedTuple

Values = dict[str, float]

PSSE_ORDER = {
    "AC8B": "TR kP kI kD Td VPMAX VPMIN KA TA VRMAX VRMIN KC KD KE TE VFEMAX VEMIN E1 SE1 E2 SE2",
    "ESAC1A": "TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE E1 SE1 E2 SE2 VRMAX VRMIN",
    "ESST1A": "UEL VOS TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
    "IEEET3": "TR KA TA VRMAX VRMIN TE KF TF KP KI VBMAX KE",
}
"""The models whose parameters ANDES expects in another order than PSS/E writes them."""

CONVERTERS = ("REGCA1", "REECA1", "REECB1", "REPCA1", "WTDTA1", "WTARA1", "WTPTA1")

_EQUIVALENT = {"ESDC1A": "IEEEX1", "GENSAL": "GENROU", "SCRX": "SEXS"}
_SUBSTITUTED = {
    "ESAC6A": "it becomes SEXS, with ANDES's default parameters and none of its own",
    "EXPIC1": "it becomes SEXS, with ANDES's default parameters and none of its own",
    "GGOV1": "it becomes TGOV1, with its own droop and otherwise ANDES's default parameters",
}
_NO_TRANSDUCER = ("ESDC2A", "EXAC1", "EXAC2")
_IGNORED_LIMITS = {
    "AC8B": ("VFEMAX",),
    "ESAC1A": ("VRMAX", "VRMIN"),
    "EXAC2": ("VAMAX", "VAMIN"),
    "EXST1": ("VRMAX", "VRMIN"),
}
_NO_LIMIT = 99
"""In p.u. Files give this or more for a limit that never binds."""
_DC_EXCITERS = ("ESDC1A", "ESDC2A", "EXDC2", "IEEET1", "IEEEX1")


class Translation(NamedTuple):
    model: str
    values: Values


def translate(model: str, given: Values, rating: float) -> Translation:
    """The model and values to hand to ANDES."""
    values = dict(given)
    if model in _CORRECTIONS:
        _CORRECTIONS[model](values, rating)
    # With no gain in the rate feedback, its time constant does not matter. ANDES wants one.
    if values.get("KF", values.get("KF1")) == 0:
        for name in ("TF", "TF1"):
            if values.get(name) == 0:
                values[name] = 1
    if model in _DC_EXCITERS and values["VRMAX"] == 0:
        values["VRMAX"] = 999
    return Translation(_EQUIVALENT.get(model, model), values)


def differences(model: str, values: Values) -> list[str]:
    """How ANDES's model still differs from PSS/E's, with these values, after ``translate``."""
    found = []
    if model in _SUBSTITUTED:
        found.append(_SUBSTITUTED[model])
    if model in CONVERTERS:
        found.append("ANDES's converter models take some gains and limits on the system's base")
    if model == "GENSAL" and (values["S10"] != 0 or values["S12"] != 0):
        found.append("it saturates as a round rotor (GENROU) does")
    if model == "SCRX" and values["CSWITCH"] == 0:
        found.append("its output is not multiplied by the terminal voltage (CSWITCH=0)")
    if model == "SCRX" and values["rcrfd"] != 0:
        found.append("its field current may turn negative (rc/rfd is ignored)")
    if model in _NO_TRANSDUCER and values["TR"] != 0:
        found.append("the lag TR of its voltage measurement is ignored")
    if model == "ESAC1A" and values["KF"] != 0:
        found.append("its rate feedback KF is ignored")
    limits = [name for name in _IGNORED_LIMITS.get(model, ()) if abs(values[name]) < _NO_LIMIT]
    if limits:
        found.append(f"the simulation does not keep to its {' and '.join(limits)}")
    if model in _DC_EXCITERS and values["KE"] == 0:
        found.append("KE stays 0, where PSS/E would compute it from the operating point")
    if model in _DC_EXCITERS and values["VRMAX"] == 0:
        found.append("VRMAX=0 is taken as no limit, where PSS/E would compute one")
    if model == "IEEEG1" and values["BUS2"] != 0:
        found.append("it does not drive its second machine")
    if model in ("IEEEST", "ST2CUT") and 4 in (values["MODE"], values.get("MODE2")):
        found.append("input 4 is the change in mechanical power, not the accelerating power")
    if model == "IEEEST" and values["A4"] == 0 and any(values[a] for a in ("A3", "A5", "A6")):
        found.append("with A4=0, the filter's terms in A3, A5 and A6 are not simulated as given")
    return found


def _salient_pole(values: Values, rating: float) -> None:
    """A salient pole is a round rotor with no transient circuit on the q axis: ``X'q = Xq``."""
    values.update(Xq1=values["Xq"], Tq10=0)


def _dc_exciter(values: Values, rating: float) -> None:
    """ANDES's IEEEX1 has the block diagram of ESDC1A. Its own ESDC1A does not start."""
    values["KF1"] = values.pop("KF")


def _hydro_governor(values: Values, rating: float) -> None:
    """PSS/E's gate follows ``(1 + 1 / (Tr s)) e / r``, and ANDES's ``(1 / r + 1 / s) e``.

    The two agree if ANDES counts gate and flow in a unit that is ``r Tr`` times smaller. ANDES
    divides the droops by the rating, and multiplies the limits, ``qNL`` and ``Dturb`` by it.
    """
    scale = values["r"] * values["Tr"]
    for name in ("R", "r", "At"):
        values[name] *= rating / scale
    for name in ("GMAX", "GMIN", "VELM", "qNL"):
        values[name] *= scale / rating
    for name in ("Tw", "Dturb"):
        values[name] /= scale


def _steam_governor(values: Values, rating: float) -> None:
    """ANDES scales the turbine's fractions to a sum of 1, so their sum goes into the valve."""
    # These are for a second machine, which ANDES's reader never links.
    values.update(BUS2=0, K2=0, K4=0, K6=0, K8=0)
    total = sum(values[f"K{stage}"] for stage in range(1, 9))
    for name in ("K", "PMAX", "PMIN"):
        values[name] *= total
    for name in ("UO", "UC"):
        values[name] *= total * rating


def _standard_governor(values: Values, rating: float) -> None:
    """``K1`` is the inverse of the droop."""
    values["K1"] *= rating


def _impedances(*names: str) -> Callable[[Values, float], None]:
    """For parameters that multiply the machine's current."""

    def correct(values: Values, rating: float) -> None:
        for name in names:
            values[name] /= rating

    return correct


_CORRECTIONS = {
    "GENSAL": _salient_pole,
    "ESDC1A": _dc_exciter,
    "HYGOV": _hydro_governor,
    "IEEEG1": _steam_governor,
    "IEESGO": _standard_governor,
    "IEEET3": _impedances("KI"),
    "ESST3A": _impedances("KI", "XL"),
    "ESST4B": _impedances("KI", "XL"),
}
