"""A Markdown extension that turns TeX into MathML, so that the site loads no outside script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def render(match: re.Match[str]) -> str:
    mathml = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
    # The converter takes these operators for letters, and sets them without space.
    mathml = mathml.replace("<mi>&#x0007E;</mi>", "<mo>&sim;</mo>")
    return re.sub("<mi>(log|exp)</mi>", r'<mo lspace="0.15em" rspace="0.15em">\1</mo>', mathml)


class Formulas(Postprocessor):
    def run(self, text: str) -> str:
        return FORMULA.sub(render, text)


class RenderFormulas(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(Formulas(md), "render_formulas", 0)


makeExtension = RenderFormulas
