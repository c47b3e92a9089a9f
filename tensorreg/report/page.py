"""A page is a list of sections, and a section a list of blocks. Every string in a block is shown as text."""

import base64
import html
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import jinja2

from tensorreg.runtime.atomic import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Text stays text, to be edited for a paper and drawn in any script; the salt makes the files repeat.
_SVG_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "tensorreg", "svg.image_inline": True}
_PDF_STYLE: Any = {"pdf.fonttype": 42}  # Journals refuse the Type 3 fonts that are matplotlib's default.
FIGURE_FORMATS = ("svg", "pdf")


class Block:
    """Drawn by the macro of `templates/blocks.html` that `macro` names."""

    macro: ClassVar[str]


@dataclass(frozen=True)
class Text(Block):
    """A paragraph. A "note" is small and grey, and "code" is set in a fixed width."""

    macro = "text"
    text: str
    style: Literal["plain", "note", "code"] = "plain"


@dataclass(frozen=True)
class Heading(Block):
    macro = "heading"
    text: str
    note: str = ""


@dataclass(frozen=True)
class Bullets(Block):
    macro = "bullets"
    lines: Sequence[str]


@dataclass(frozen=True)
class Cell:
    """A table's cell with a `style`, a grey `note` after its text, or a green `badge`."""

    text: str
    style: Literal["", "better", "above", "below", "quiet"] = ""
    note: str = ""
    badge: str = ""


@dataclass(frozen=True)
class Table(Block):
    """The first `labels` columns hold words. The others hold numbers, and are aligned on the right."""

    macro = "table"
    header: Sequence[str | Cell]
    rows: Sequence[Sequence[str | Cell]]
    labels: int = 1
    compact: bool = False


@dataclass(frozen=True)
class Facts(Block):
    """A table of names and their values."""

    macro = "facts"
    facts: Mapping[str, str | Cell]


@dataclass(frozen=True)
class Picture(Block):
    """A figure as SVG. `name` is that of its file, so it must be unique in the page and not a user's text."""

    macro = "picture"
    name: str
    svg: bytes
    inches: float
    caption: str
    heading: str = ""
    figure: "Figure | None" = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, name: str, figure: "Figure", caption: str, heading: str = "") -> Self:
        import matplotlib  # which is slow, and of no use to words and tables

        buffer = BytesIO()
        with matplotlib.rc_context(_SVG_STYLE), warnings.catch_warnings():
            # A browser has the glyphs that matplotlib's font lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            if engine := figure.get_layout_engine():  # left to it, savefig would draw everything twice
                engine.execute(figure)
                figure.set_layout_engine(None)
            figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
        return cls(name, buffer.getvalue(), figure.get_figwidth(), caption, heading, figure)

    def pdf(self) -> bytes:
        import matplotlib

        if self.figure is None:
            raise ValueError(f"The picture {self.name!r} was given as SVG, so it cannot be written as PDF.")
        buffer = BytesIO()
        with matplotlib.rc_context(_PDF_STYLE):
            self.figure.savefig(buffer, format="pdf", dpi=300, metadata={"CreationDate": None})
        return buffer.getvalue()

    @property
    def source(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


@dataclass(frozen=True)
class Row(Block):
    """Blocks side by side, as far as each can be `least` pixels wide."""

    macro = "row"
    blocks: Sequence[Block]
    least: int = 400


@dataclass(frozen=True)
class Stack(Block):
    """Blocks one below the other, as one item of a `Row`."""

    macro = "stack"
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Folded(Block):
    """Blocks that show when the reader clicks on `summary`."""

    macro = "folded"
    blocks: Sequence[Block]
    summary: str = "More"


@dataclass(frozen=True)
class Section:
    heading: str
    blocks: Sequence[Block]
    note: str = ""
    style: Literal["", "answer", "doubt", "warnings"] = ""


@dataclass(frozen=True)
class Page:
    """A section that is None does not apply, and is left out."""

    title: str
    subtitle: str
    sections: Sequence[Section | None]

    def html(self) -> str:
        return _templates().get_template("page.html").render(page=self)

    def write(
        self,
        path: str | os.PathLike[str],
        figures: str | os.PathLike[str] | None = None,
        figure_format: str = "svg",
    ) -> None:
        """Write the page, and each figure as `NAME.svg` or `NAME.pdf` to any folder `figures`."""
        if figure_format not in FIGURE_FORMATS:
            raise ValueError(f"figure_format must be 'svg' or 'pdf'; got {figure_format!r}.")
        text = self.html().encode(errors="replace")
        if figures is not None:
            Path(figures).mkdir(exist_ok=True)
            for picture in self.pictures():
                drawn = picture.svg if figure_format == "svg" else picture.pdf()
                write_atomically(Path(figures, f"{picture.name}.{figure_format}"), drawn)
        write_atomically(Path(path), text)

    def pictures(self) -> list[Picture]:
        blocks = _walk(block for section in self.sections if section for block in section.blocks)
        return [block for block in blocks if isinstance(block, Picture)]

    def _repr_html_(self) -> str:
        """In a frame, which keeps the page's style and the notebook's apart."""
        return (
            f'<iframe sandbox title="{html.escape(self.title)}" srcdoc="{html.escape(self.html())}" '
            'style="width: 100%; height: 720px; border: 0"></iframe>'
        )


def _walk(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        yield block
        if isinstance(block, Row | Stack | Folded):
            yield from _walk(block.blocks)


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("tensorreg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
