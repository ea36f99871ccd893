"""Compiles a use of every released public item against today's libraries.

Usage: compile_uses.py RELEASED_JSON_FOLDER FILE_TO_WRITE

This finds what cargo-semver-checks does not: a changed type in a signature or a field, and any
change to an item that has moved to another crate.
"""

import json
import subprocess
import sys
from collections.abc import Collection
from pathlib import Path

from surface import Library, read_libraries
from syntax import Syntax
from uses import PRELUDE, Uses


def write_uses(libraries: Collection[Library], file: Path) -> set[str]:
    """Writes Rust that uses every public item, and returns the names of the crates it needs."""
    public_paths = {
        library.definition(item_id): path
        for library in libraries
        for path, item_id in library.exports.items()
        if library.item(item_id)
    }
    lines: list[str] = []
    crates = {library.name for library in libraries}
    for library in libraries:
        syntax = Syntax(library, public_paths)
        uses = Uses(library, syntax)
        lines += uses.lines
        crates |= syntax.crates
        print(f"{library.name}: {len(uses.lines)} uses", flush=True)
    file.write_text(PRELUDE + "\n".join(lines) + "\n")
    return crates - {"std"}


def check_libraries() -> dict[str, Path]:
    """Runs `cargo check`, and returns the .rmeta file of each library and dependency, by name."""
    command = ["cargo", "check", "--workspace", "--lib", "--locked"]
    command.append("--message-format=json-render-diagnostics")
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return {
        message["target"]["name"]: Path(message["filenames"][0])
        for message in map(json.loads, output.splitlines())
        if message["reason"] == "compiler-artifact" and message["filenames"][0].endswith(".rmeta")
    }


def main(released_folder: str, file: str) -> None:
    crates = write_uses(read_libraries(released_folder).values(), Path(file))
    metadata = check_libraries()
    command: list[str | Path]
    command = ["rustc", "--edition=2024", "--crate-type=lib", "--emit=metadata", file]
    command += ["--out-dir", Path(file).parent]
    for crate in crates:
        command += ["--extern", f"{crate}={metadata[crate]}", "-L", metadata[crate].parent]
    if subprocess.run(command, check=False).returncode != 0:
        sys.exit("error: the code above compiles with the release, and must compile today too.")


if __name__ == "__main__":
    main(*sys.argv[1:])
