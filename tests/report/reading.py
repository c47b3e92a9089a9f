from html.parser import HTMLParser


class Read(HTMLParser):
    """A page's tags, links, text and rows of cells."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text, self.rows, self._in_cell = set(), [], "", [], False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, text):
        self.text += text
        if self._in_cell:
            self.rows[-1][-1] += text

    def row(self, first):
        """The other cells of the first row that begins so."""
        return next(row[1:] for row in self.rows if row[0].startswith(first))
