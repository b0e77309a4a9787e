"""Abaqus's keywords, by what they mean for a mesh. All others are named in a warning."""

from collections.abc import Collection

# The keywords that are understood, with the parameters that are understood or harmless.
PARAMETERS = {
    "node": ("nset", "system", "input"),
    "element": ("type", "elset", "input"),
    "nset": ("nset", "elset", "generate", "instance", "internal", "unsorted", "input"),
    "elset": ("elset", "generate", "instance", "internal", "unsorted", "input"),
    "surface": ("name", "type", "combine", "internal", "trim", "input"),
    "solidsection": ("elset", "material", "controls", "orientation"),
    "orientation": ("name", "system", "definition"),
    "distribution": ("name", "location", "table", "type", "input"),
    "mpc": ("input",),
    "part": ("name",),
    "instance": ("name", "part"),
    "assembly": ("name",),
    "include": ("input",),
    **dict.fromkeys(("endpart", "endinstance", "endassembly", "system"), ()),
}
# These make or move nodes and elements, so the mesh would be wrong without them.
REFUSED = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "imperfection")
# Materials, loads and steps come from the case, and the rest does not change a static answer.
HARMLESS = frozenset(
    """
    heading preprint parameter restart physicalconstants sectioncontrols hourglassstiffness
    material elastic plastic density expansion conductivity specificheat damping depvar
    usermaterial hyperelastic viscoelastic creep cyclichardening ratedependent potential
    damageinitiation damageevolution druckerprager druckerpragerhardening deformationplasticity
    amplitude timepoints step endstep static dynamic visco frequency buckle controls bulkviscosity
    boundary cload dload dsload temperature output nodeoutput elementoutput contactoutput
    energyoutput nodeprint elprint nodefile elfile print monitor fileformat sectionprint
    surfaceinteraction surfacebehavior friction distributiontable
    """.split()  # noqa: SIM905
)
_KEYWORDS = frozenset({*PARAMETERS, *REFUSED, *HARMLESS})


def spelt_out(word: str, known: Collection[str] = _KEYWORDS) -> str:
    """Abaqus lets a word be cut short, as long as it stays clear. `*Elem` is `*Element`."""
    longer = sorted((full for full in known if full.startswith(word)), key=len)
    clear = len(word) > 1 and longer and all(full.startswith(longer[0]) for full in longer)
    return longer[0] if clear and word not in known else word
