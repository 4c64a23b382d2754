"""What MkDocs adds to each page: typeset formulas, links to the glossary, and anchors of doubts."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from markdown.extensions.toc import slugify
from mkdocs.utils import get_relative_url

GLOSSARY = (Path(__file__).parents[1] / "glossary.md").read_text("utf-8")
#: Longer terms first, so that none is found inside another.
TERMS = sorted(re.findall(r"^### (.+)$", GLOSSARY, re.M), key=len, reverse=True)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
#: Tags, and the elements within which nothing is linked.
NOT_PROSE = re.compile(r"(<(a|code|pre|h\d|math|th)\b.*?</\2>|<[^>]+>)", re.S)


def on_page_content(text, page, **_):
    # Browsers draw MathML themselves, so the site needs no script or font from elsewhere.
    text = FORMULA.sub(as_mathml, text)
    doubts, glossary = (get_relative_url(url, page.url) for url in ("doubts/", "glossary/"))
    text = re.sub(r"(?<=doubt\s)<code>(\w+)</code>", rf'<a href="{doubts}#\1">\g<0></a>', text)
    if page.url == "doubts/":
        text = re.sub(r"<tr>\s*<td><code>(\w+)</code>", r'<tr id="\1"><td><code>\1</code>', text)
    if page.url != "glossary/":
        for term in TERMS:
            text = linked_once(text, term, f"{glossary}#{slugify(term, '-')}")
    return text


def as_mathml(found):
    return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


def linked_once(text, term, address):
    """The text with a link at the first use of a term in its prose."""
    words = r"\s+".join(map(re.escape, term.split()))
    pattern, pieces = re.compile(rf"(?<![\w-]){words}s?(?![\w-])", re.I), NOT_PROSE.split(text)
    del pieces[2::3]  # The names of the elements.
    for k in range(0, len(pieces), 2):
        pieces[k], found = pattern.subn(
            rf'<a class="term" href="{address}">\g<0></a>', pieces[k], 1
        )
        if found:
            break
    return "".join(pieces)
