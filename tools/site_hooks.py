"""What MkDocs needs beyond the pages: the README, the reference, and typeset equations."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import jaxrel

ROOT = Path(__file__).resolve().parents[1]
REFERENCES = {
    "problems": ("Problems and results", ("core", "study")),
    "distributions": ("Distributions", ("probability",)),
    "methods": ("Methods", ("methods",)),
    "models": ("Models and FE results", ("models", "part", "loads", "fe")),
    "fits": ("Fits", ("fitting",)),
}
KEYS = "jaxrel.loads.duty.DutyKeys", "jaxrel.part.part.PartKeys"
KEYS += ("jaxrel.models.crack_growth.plan.InspectionKeys",)
# The other members of a class are internal, or are listed in its docstring.
MEMBERS = {
    "Distribution": "mean std pdf cdf sf quantile from_normal to_normal",
    "Fit": "plot to_dict",
    "Result": "plot to_dict",
    "Model": "input_names check prepare explain",
    "StressField": "from_points from_mesh volume varied",
    "DamageLaw": "hazard",
}
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
FUNCTION = re.compile(r"<mi>(?:ln|exp|sin|cos|arctan)</mi>(?!<mo)")
PRIMED = re.compile(r"<msup>(<mi>\w</mi><mi>&#x02032;</mi>)</msup>")
CAPITAL_GREEK = re.compile(r"<mi>(&#x00(?:393|394|3A6);)</mi>")


def reference(title, packages):
    lines = [f"# {title}"]
    for name in jaxrel.__all__:
        module = getattr(jaxrel, name).__module__
        package = "fitting" if name.startswith("fit_") else module.split(".")[1]
        if package in packages:
            members = MEMBERS.get(name, "").split()
            options = [f"members: {members}", f"inherited_members: {members}"]
            lines.append("\n      ".join([f"::: {module}.{name}\n    options:", *options]))
    return "\n\n".join([*lines, *(f"::: {name}" for name in KEYS if "part" in packages)])


def on_files(files, config):
    readme = re.sub(r'(?<=[("])docs/', "", (ROOT / "README.md").read_text(encoding="utf-8"))
    files.append(File.generated(config, "index.md", content=readme))
    for name, (title, packages) in REFERENCES.items():
        text = reference(title, packages)
        files.append(File.generated(config, f"reference/{name}.md", content=text))
    return files


def on_page_content(text, page, **_):
    """As MathML, which a browser draws by itself. So the site works offline."""

    def typeset(found):
        display = "block" if found[1] == "div" else "inline"
        formula = convert(html.unescape(found[2]), display=display)
        if unknown := re.search(r">(\\\w+)<", formula):
            raise PluginError(f"{page.file.src_uri}: {unknown[1]} cannot be typeset.")
        # Unlike LaTeX, MathML leaves no space round a function's name, and slants capital Greek.
        formula = FUNCTION.sub(r'<mspace width="0.1em"/>\g<0><mspace width="0.17em"/>', formula)
        formula = PRIMED.sub(r"<mrow>\1</mrow>", formula)  # the prime's glyph is already raised
        return CAPITAL_GREEK.sub(r'<mi mathvariant="normal">\1</mi>', formula)

    return EQUATION.sub(typeset, text)
