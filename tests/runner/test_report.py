import base64
import csv
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tests.runner.command import QUICK, run, signal

GENES = ["$\\bad{$", "<b>bold</b>", "_hidden", "=1+1", "基因", '"><script>alert(1)</script>']


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder, (X, y) = tmp_path_factory.mktemp("labels"), signal()
    rows = [
        (
            f"@p{sample}",
            GENES[gene],
            f"month {month}",
            X[sample, gene, month],
            "=yes" if y[sample] > 0 else "<i>no",
        )
        for sample, gene, month in np.ndindex(X.shape)
    ]
    pd.DataFrame(rows, columns=["patient", "gene", "month", "level", "response"]).to_csv(
        folder / "long.csv", index=False
    )
    data = [
        "data=table",
        f"data.path={folder / 'long.csv'}",
        "data.sample=patient",
        "data.modes=[gene,month]",
    ]
    return run(
        folder / "out",
        *QUICK["dwd"],
        "model.max_iter=1",
        "task.folds=2",
        "task.bootstrap=10",
        *data,
        "data.value=level",
        "data.target=response",
    )


def test_the_page_is_self_contained_and_keeps_labels_as_text(result):
    page = Page(result.page)
    assert not page.tags & {"b", "i", "script", "link", "iframe"}
    assert len(page.links) == 8 and all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    assert all(text in page.text for text in [*GENES, "<i>no", "=yes", result.metrics["command"]])
    drawn = [
        "".join(ElementTree.fromstring(base64.b64decode(link.partition(",")[2])).itertext())
        for link in page.links
    ]
    assert all(any(gene in text for text in drawn) for gene in GENES[:5])


def test_the_page_names_the_leading_entries_and_the_warnings(result):
    text = Page(result.page).text
    table = text[text.index("Component 1") :]
    assert table.index("<b>bold</b>") < table.index("=1+1") < table.index("month 2")
    assert "max_iter=1" in text and "warning: MultiwayDWDCV did not converge" in result.err


def test_no_cell_is_a_formula(result):
    for name in ("predictions", "factors"):
        with open(result.folder / f"{name}.csv", encoding="utf-8", newline="") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]
        assert {"predictions": "'=yes", "factors": "'=1+1"}[name] in cells
