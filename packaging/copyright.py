#!/usr/bin/python3
"""copyright.py FILE VENDOR: prints Debian's copyright FILE, with new paragraphs for the crates in VENDOR."""

import re
import sys
import tomllib
from collections import defaultdict
from pathlib import Path

# How a generated paragraph starts. The others have their first pattern on the same line.
GENERATED = "Files:\n"
LICENCE_FILE = re.compile("licen[cs]e|copying|copyright|notice", re.IGNORECASE)
NOTICE = re.compile(r"^[ \t]*Copyright:?(?= (?:\([cC]\)|©|\d))(?: \([cC]\)| ©)? +(.+)", re.MULTILINE)


def holders(crate: Path, authors: list[str]) -> str:
    """Returns the notices in a crate's licence files, or else its authors."""
    files = [file for file in sorted(crate.iterdir()) if file.is_file() and LICENCE_FILE.match(file.name)]
    # The text of the GPL has a notice of its own.
    texts = [file.read_text(errors="replace") for file in files if "GPL" not in file.name]
    notices = [" ".join(notice.split()) for text in texts for notice in NOTICE.findall(text)]
    return "\n ".join(dict.fromkeys(notices or authors or ["The authors of each crate"]))


def licence(crate: Path, spdx: str, known: set[str]) -> str:
    """Translates an SPDX expression. Of each choice it keeps the licences whose text is known."""
    # What follows AND covers borrowed code, and none is left in a crate that `vendor` has emptied.
    is_emptied = not any(file.stat().st_size for file in crate.rglob("*.rs"))
    parts = []
    for part in spdx.split(" AND ")[: 1 if is_emptied else None]:
        choices = sorted(known.intersection(re.split(" OR |/", part.strip("()"))))
        if not choices:
            sys.exit(f"{crate.name} is under {part}. Add a License paragraph with that text.")
        parts.append(" or ".join(choices))
    return ", and ".join(parts)


def main(file: Path, vendor: Path) -> None:
    header, own, *rest = [it for it in file.read_text().strip().split("\n\n") if not it.startswith(GENERATED)]
    known = {it.split()[1] for it in rest if it.startswith("License:")}
    patterns: defaultdict[str, str] = defaultdict(str)
    for crate in sorted(vendor.iterdir()):
        package = tomllib.loads((crate / "Cargo.toml").read_text())["package"]
        terms = (
            f"Copyright: {holders(crate, package.get('authors', []))}\n"
            f"License: {licence(crate, package.get('license', 'no licence'), known)}"
        )
        patterns[terms] += f" vendor/{crate.name}/*\n"
    print(header, own, *(GENERATED + files + terms for terms, files in patterns.items()), *rest, sep="\n\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
