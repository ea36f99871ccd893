"""Reads a library's public items from rustdoc's JSON, leaving out those with #[doc(hidden)]."""

import json
from pathlib import Path
from typing import Any, TypeAlias

# Any part of rustdoc's JSON, null included. The crate `rustdoc-types` documents the format.
Json: TypeAlias = Any
# The segments of the path at which an item is defined, starting with its crate.
Definition: TypeAlias = tuple[str, ...]


def variant(value: Json) -> tuple[str, Json]:
    """Splits an enum value, which rustdoc writes as "tag" or {"tag": content}, into the two."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def is_hidden(item: Json) -> bool:
    return {"other": "#[doc(hidden)]"} in item["attrs"]


def is_public(item: Json) -> bool:
    return item["visibility"] == "public" and not is_hidden(item)


class Library:
    """One library crate, as a file of rustdoc's JSON describes it."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self.json: Json = json.loads(file.read_text())
        self.name: str = self.item(self.json["root"])["name"]
        # Each public path, with the id of its item, which may be another crate's. A glob
        # re-export from another crate is one entry, whose path ends in `::*`.
        self.exports: dict[str, int] = {}
        self._add_module(self.name, self.json["root"])

    def item(self, item_id: int) -> Json:
        """The item, or None if it is another crate's."""
        item = self.json["index"].get(str(item_id))
        return item if item and item["crate_id"] == 0 else None

    def definition(self, item_id: int) -> Definition:
        """The path at which an item is defined, private modules included."""
        return tuple(self.json["paths"][str(item_id)]["path"])

    def _add_module(self, path: str, module_id: int) -> None:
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

    def _add(self, path: str, item_id: int) -> None:
        item = self.item(item_id)
        if item and is_hidden(item):
            return
        self.exports[path] = item_id
        if item and "module" in item["inner"]:
            self._add_module(path, item_id)


def read_libraries(folder: str) -> dict[str, Library]:
    """Each library that has a JSON file in the folder, by its crate's name."""
    libraries = [Library(file) for file in sorted(Path(folder).glob("*.json"))]
    if not libraries:
        raise SystemExit(f"error: there is no rustdoc JSON in {folder}")
    return {library.name: library for library in libraries}
