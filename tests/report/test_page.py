import html

from tensorreg import plot
from tensorreg.report.page import (
    Bullets,
    Cell,
    Facts,
    Folded,
    Heading,
    Page,
    Picture,
    Row,
    Section,
    Stack,
    Table,
    Text,
)
from tests.report.reading import Read

MARKUP = '"><b>bold</b> & {{ 1 + 1 }}'


def page_of_every_block():
    cell = Cell(MARKUP, note=MARKUP, badge=MARKUP)
    picture = Picture.of("inner", plot.predicted_vs_observed([1, 2], [2, 1]), MARKUP, MARKUP)
    blocks = [
        Text(MARKUP), Text(MARKUP, "code"), Heading(MARKUP, MARKUP), Bullets([MARKUP]),
        Table([MARKUP, cell], [[cell, MARKUP]]), Facts({MARKUP: cell, "items": MARKUP}),
        Folded([Row([Stack([picture])])], MARKUP),
    ]  # fmt: skip
    return Page(MARKUP, MARKUP, [None, Section(MARKUP, blocks, MARKUP)])


def test_every_block_keeps_its_text_as_text(tmp_path):
    page_of_every_block().write(tmp_path / "page.html", tmp_path / "figures")
    read = Read((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "b" not in read.tags and read.text.count(MARKUP) == 27
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["inner.svg"]


def test_a_notebook_gets_the_whole_page_in_one_frame():
    page = page_of_every_block()
    shown = page._repr_html_()
    assert Read(shown).tags == {"iframe"} and page.html() in html.unescape(shown)
