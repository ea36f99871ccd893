"""Runs cargo-semver-checks on each released library.

Usage: semver.py CHECKER RELEASED_JSON_FOLDER CURRENT_JSON_FOLDER

The checker sees one crate at a time, so it reports an item as missing when that has moved to another
crate and is re-exported. Only such findings are tolerated. `compile_uses.py` checks those items.
"""

import re
import subprocess
import sys

from surface import read_libraries

FOUND_BREAKS = 100
MISSING_ITEM = re.compile(r"(?:enum|function|mod|struct|trait) (\S+), previously in file ")
MISSING_CONSTANT = re.compile(r"(\w+) in file ")


def findings(report):
    """Each finding in the checker's output, as its lint and its text."""
    for section in re.split(r"^--- ", report, flags=re.MULTILINE)[1:]:
        if heading := re.match(r"failure (\w+):", section):
            for line in section.split("\nFailed in:\n")[1].split("\n\n")[0].splitlines():
                yield heading[1], line.strip()


def missing_paths(lint, text, released):
    """The released paths that a finding says are gone. A finding of another kind has none."""
    if lint == "pub_module_level_const_missing":
        name = MISSING_CONSTANT.match(text)[1]
        return [path for path in released.exports if path.endswith(f"::{name}")]
    item = MISSING_ITEM.match(text)
    return [item[1]] if item and lint.endswith("_missing") else []


def is_from_another_crate(path, library):
    """Whether the library re-exports the path, or a module above it, from another crate."""
    parts = path.split("::")
    prefixes = ["::".join(parts[:length]) for length in range(1, len(parts) + 1)]
    candidates = prefixes + [f"{prefix}::*" for prefix in prefixes[:-1]]
    return any(not library.item(library.exports[c]) for c in candidates if c in library.exports)


def check(checker, released, current):
    """Prints the result for one library, and returns whether it passes."""
    # The versions are equal, and "minor" says that nothing may break even so.
    command = [checker, "semver-checks", "--release-type", "minor", "--color", "never"]
    command += ["--baseline-rustdoc", released.file, "--current-rustdoc", current.file]
    run = subprocess.run(command, capture_output=True, text=True, check=False)

    def is_moved(finding):
        paths = missing_paths(*finding, released)
        return paths and all(is_from_another_crate(path, current) for path in paths)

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


def main(checker, released_folder, current_folder):
    released, current = read_libraries(released_folder), read_libraries(current_folder)
    if gone := released.keys() - current.keys():
        sys.exit(f"error: these released libraries are gone: {', '.join(sorted(gone))}")
    passes = [check(checker, library, current[name]) for name, library in released.items()]
    sys.exit(0 if all(passes) else 1)


if __name__ == "__main__":
    main(*sys.argv[1:])
