"""A report, read back from its HTML."""

import base64
import json
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np


class Page(HTMLParser):
    """A report as a tree. Every element must be closed in its place."""

    def __init__(self, source):
        super().__init__()
        self._tree = TreeBuilder()
        self.feed(source)
        self.root = self._tree.close()

    def handle_starttag(self, tag, attrs):
        self._tree.start(tag, dict(attrs))
        if tag in ("meta", "link", "img", "br"):
            self._tree.end(tag)

    def handle_endtag(self, tag):
        assert self._tree.end(tag).tag == tag

    def handle_data(self, data):
        self._tree.data(data)

    def find(self, name):
        return self.root.find(f".//*[@id='{name}']")

    def __getitem__(self, name):
        return words(self.find(name))

    @property
    def data(self):
        """What the script reads, with its packed arrays as NumPy's."""

        def unpacked(entry):
            is_packed = set(entry) == {"type", "base64"}
            return np.frombuffer(base64.b64decode(entry["base64"]), "<" + entry["type"]) if is_packed else entry

        return json.loads(self.find("report-data").text, object_hook=unpacked)

    def rows(self, name):
        rows = [] if self.find(name) is None else self.find(name).iter("tr")
        return [cells for row in rows if (cells := [words(cell) for cell in row.iter("td")])]


def words(element):
    return " ".join("".join(element.itertext()).split())
