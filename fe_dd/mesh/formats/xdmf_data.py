"""The XML of an XDMF file, with its cross-references and the arrays that it points to."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fe_dd.errors import FeDDError
from fe_dd.mesh.contents import damaged
from fe_dd.mesh.formats.hdf5 import read_hdf5
from fe_dd.mesh.formats.text import numbers_in, read_unmarked

_INCLUDE = re.compile(r"\{.*/XInclude\}include")
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class XdmfDocument:
    """An XDMF file."""

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        self._arrays: dict[Element, NDArray] = {}
        self.root = ElementTree.fromstring(read_unmarked(path).lstrip())

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children with a tag, also those that are included from elsewhere in the file."""
        found = []
        for child in parent:
            if _INCLUDE.fullmatch(child.tag) and not child.get("href"):
                found += self._select(child.get("xpointer", "").removeprefix("xpointer(")[:-1])
            else:
                found.append(self._referent(child))
        return [child for child in found if child.tag == tag]

    def arrays(self, parent: Element) -> list[NDArray]:
        """The values of an element's data items."""
        items = self.children(parent, "DataItem")
        self._arrays.update({item: self._array(item) for item in items if item not in self._arrays})
        return [self._arrays[item] for item in items]

    def _referent(self, element: Element) -> Element:
        reference = element.get("Reference")
        if reference is None:
            return element
        return self._select((element.text or "").strip() if reference == "XML" else reference)[0]

    def _select(self, xpath: str) -> list[Element]:
        """ElementTree's XPath, plus the choice between two tags that meshio writes."""
        xpath, _, choice = xpath.partition("[self::")
        document = Element("document")
        document.append(self.root)
        found = document.findall(f".{xpath}")
        return [element for element in found if not choice or element.tag in choice]

    def _array(self, item: Element) -> NDArray:
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise FeDDError(f"XDMF {item.get('ItemType')} items are not supported. Save it as VTU.")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            return read_hdf5(self._companion(name), [dataset])[dataset].array
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        kind = _KINDS[(item.get("NumberType") or item.get("DataType") or "Float").lower()]
        if storage == "XML":
            values = numbers_in(text, float if kind == "f" else np.int64, "a DataItem")
        else:
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = f"{order}{kind}{item.get('Precision', '4')}"
            values = np.fromfile(self._companion(text), dtype, offset=int(item.get("Seek", "0")))
            values = values[: math.prod(shape)]
        if len(values) != math.prod(shape):
            raise damaged(f"a DataItem claims {math.prod(shape)} values, but holds {len(values)}")
        return values.reshape(shape)

    def _companion(self, name: str) -> Path:
        """The data file where the XML says, or else beside it, as after a move to another disk."""
        for path in (self._folder / name, self._folder / re.split(r"[/\\]", name)[-1]):
            if path.is_file():
                return path
        raise FeDDError(f"its data file {name} is missing. Copy it into the same folder.")
