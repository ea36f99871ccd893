"""Runs cargo-semver-checks on each released library.

Usage: semver.py CHECKER RELEASED_JSON_FOLDER CURRENT_JSON_FOLDER

The checker sees one crate at a time, so it reports an item as missing when that has moved to
another crate and is re-exported. Only such findings are tolerated, since `compile_uses.py` checks
those items.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from surface import Library, read_libraries

# The checker's exit status when it ran to the end and has findings.
FOUND_BREAKS = 100
# How the checker's findings begin. For a constant it gives only the name, not the path.
MISSING_ITEM = re.compile(r"(?:enum|function|mod|struct|trait) (\S+), previously in file ")
MISSING_CONSTANT = re.compile(r"(\w+) in file ")


def findings(report: str) -> Iterator[tuple[str, str]]:
    """Each finding in the checker's output, as its lint and its text."""
    for section in re.split(r"^--- ", report, flags=re.MULTILINE)[1:]:
        if heading := re.match(r"failure (\w+):", section):
            for line in section.split("\nFailed in:\n")[1].split("\n\n")[0].splitlines():
                yield heading[1], line.strip()


def missing_paths(lint: str, text: str, released: Library) -> list[str]:
    """The released paths that a finding says are gone. A finding of another kind has none."""
    if lint == "pub_module_level_const_missing":
        constant = MISSING_CONSTANT.match(text)
        if not constant:
            raise ValueError(f"the finding names no constant: {text}")
        return [path for path in released.exports if path.endswith(f"::{constant[1]}")]
    item = MISSING_ITEM.match(text)
    return [item[1]] if item and lint.endswith("_missing") else []


def is_from_another_crate(path: str, library: Library) -> bool:
    """Whether the library re-exports the path, or a module above it, from another crate."""
    parts = path.split("::")
    prefixes = ["::".join(parts[:length]) for length in range(1, len(parts) + 1)]
    candidates = prefixes + [f"{prefix}::*" for prefix in prefixes[:-1]]
    return any(not library.item(library.exports[c]) for c in candidates if c in library.exports)


def check(checker: str, released: Library, current: Library) -> bool:
    """Prints the result for one library, and returns whether it passes."""
    command: list[str | Path]
    # Left to itself, the checker decides from the version numbers which changes to allow. A "minor"
    # release may add to the API but not break it.
    command = [checker, "semver-checks", "--release-type", "minor", "--color", "never"]
    command += ["--baseline-rustdoc", released.file, "--current-rustdoc", current.file]
    run = subprocess.run(command, capture_output=True, text=True, check=False)

    def is_moved(finding: tuple[str, str]) -> bool:
        paths = missing_paths(*finding, released)
        return bool(paths) and all(is_from_another_crate(path, current) for path in paths)

    found = list(findings(run.stdout))
    breaks = [finding for finding in found if not is_moved(finding)]
    if run.returncode == 0 or (run.returncode == FOUND_BREAKS and found and not breaks):
        print(f"{released.name}: no break; {len(found)} items are re-exported from another crate")
        return True
    if not breaks:
        print(run.stdout, run.stderr, sep="")
    for lint, text in breaks:
        print(f"{released.name}: error: {lint}: {text}")
    return False


def main(checker: str, released_folder: str, current_folder: str) -> None:
    released, current = read_libraries(released_folder), read_libraries(current_folder)
    if gone := released.keys() - current.keys():
        sys.exit(f"error: these released libraries are gone: {', '.join(sorted(gone))}")
    passes = [check(checker, library, current[name]) for name, library in released.items()]
    sys.exit(0 if all(passes) else 1)


if __name__ == "__main__":
    main(*sys.argv[1:])
