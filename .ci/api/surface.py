"""A library's public items, read from rustdoc's JSON. Items with #[doc(hidden)] are not public."""

import json
from pathlib import Path


def variant(value):
    """The tag and the content of one of rustdoc's enums."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def is_hidden(item):
    return {"other": "#[doc(hidden)]"} in item["attrs"]


def is_public(item):
    return item["visibility"] == "public" and not is_hidden(item)


class Library:
    def __init__(self, file):
        self.file = file
        self.json = json.loads(file.read_text())
        self.name = self.item(self.json["root"])["name"]
        # Each public path, with the id of its item, which may be another crate's.
        self.exports = {}
        self._add_module(self.name, self.json["root"])

    def item(self, item_id):
        """The item, or None if it is another crate's."""
        item = self.json["index"].get(str(item_id))
        return item if item and item["crate_id"] == 0 else None

    def definition(self, item_id):
        """The path at which an item is defined, private modules included."""
        return tuple(self.json["paths"][str(item_id)]["path"])

    def _add_module(self, path, module_id):
        for item in map(self.item, self.item(module_id)["inner"]["module"]["items"]):
            if not is_public(item):
                continue
            use = item["inner"].get("use")
            if not use:
                self._add(f"{path}::{item['name']}", item["id"])
            elif not use["is_glob"]:
                self._add(f"{path}::{use['name']}", use["id"])
            elif self.item(use["id"]):
                self._add_module(path, use["id"])
            else:
                self.exports[f"{path}::*"] = use["id"]

    def _add(self, path, item_id):
        item = self.item(item_id)
        if item and is_hidden(item):
            return
        self.exports[path] = item_id
        if item and "module" in item["inner"]:
            self._add_module(path, item_id)


def read_libraries(folder):
    libraries = [Library(file) for file in sorted(Path(folder).glob("*.json"))]
    if not libraries:
        raise SystemExit(f"error: there is no rustdoc JSON in {folder}")
    return {library.name: library for library in libraries}
