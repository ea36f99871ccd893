"""Prints the licences of the code that is linked into `eddy`.

Usage: licences.py TARGET static|dynamic
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict

LICENCE_FILE = re.compile(r"(licen[cs]e|copying|copyright|notice|unlicense)(?!.*\.rs$)", re.I)
RULE = "=" * 100


class Package(TypedDict):
    name: str
    version: str
    authors: list[str]
    license: str | None
    manifest_path: str
    # None for the crates of this workspace.
    source: str | None


def output_of(*words: str) -> str:
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


def linked_crates(target: str) -> Iterator[Package]:
    tree = output_of(
        *("cargo", "tree", "--locked", "--package", "eddy", "--target", target),
        *("--edges", "normal,no-proc-macro", "--prefix", "none"),
    )
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    metadata = output_of(
        "cargo", "metadata", "--locked", "--format-version=1", "--filter-platform", target
    )
    packages: list[Package] = json.loads(metadata)["packages"]
    for package in packages:
        if package["source"] and (package["name"], f"v{package['version']}") in linked:
            yield package


def licence_texts(package: Package) -> list[str]:
    """Includes those in folders below, where a crate keeps the C code that it bundles."""
    files = sorted(Path(package["manifest_path"]).parent.rglob("*"))
    found = [file for file in files if LICENCE_FILE.match(file.name) and file.is_file()]
    if found:
        return [file.read_text("utf-8", errors="replace") for file in found]
    if not package["license"]:
        sys.exit(f"error: the crate {package['name']} states no licence")
    authors = ", ".join(package["authors"]) or "its authors"
    return [f"By {authors}. It has no licence file, and states: {package['license']}"]


def runtime_texts(is_static: bool) -> Iterator[tuple[str, str]]:
    """The libraries that the compiler links in, each with a text of its licence."""
    yield (
        f"The standard library of {output_of('rustc', '--version').strip()}",
        "Copyright The Rust Project Developers. MIT OR Apache-2.0.",
    )
    if is_static:
        version = output_of("dpkg-query", "--show", "--showformat=${Version}", "libc-dev-bin")
        glibc = f"The GNU C Library, from the package glibc {version} (LGPL-2.1-or-later)"
        for path in ["/usr/share/doc/libc6/copyright", "/usr/share/common-licenses/LGPL-2.1"]:
            yield glibc, Path(path).read_text("utf-8")


def main(target: str, linkage: str) -> None:
    # Many crates have the same text, which is printed once.
    users: defaultdict[str, set[str]] = defaultdict(set)
    for name, text in runtime_texts(linkage == "static"):
        users[text.strip()].add(name)
    for package in linked_crates(target):
        for text in licence_texts(package):
            name = f"{package['name']} {package['version']} ({package['license']})"
            users[text.strip()].add(name)
    lines = ["The eddy binary includes this software. Each licence follows what it applies to."]
    for text, names in users.items():
        lines += ["", RULE, *sorted(names), RULE, "", text]
    sys.stdout.buffer.write("\n".join([*lines, ""]).encode())


if __name__ == "__main__":
    main(*sys.argv[1:])
