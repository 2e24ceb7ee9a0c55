"""Fill the page of Python names from the package's own list of them."""

import re
from pathlib import Path

STUB = Path(__file__).parents[1] / "src/graphlqr/__init__.pyi"


def on_page_markdown(markdown: str, **more: object) -> str:
    homes = re.findall(r"from (\S+) import (\w+)", STUB.read_text())
    entries = (
        f"::: graphlqr{module}.{name}" for module, name in sorted(homes, key=lambda h: h[1].lower())
    )
    return markdown.replace("<!-- public names -->", "\n\n".join(entries))
