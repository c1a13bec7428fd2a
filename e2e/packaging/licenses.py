"""Prints operator/LICENSES.txt: Keywright's licence, and those of the libraries in its program."""

import json
import re
import subprocess
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Any

Package = dict[str, Any]
NAMES = re.compile(r"(licen[cs]e|copying|copyright|notice)", re.IGNORECASE)
RULE = "=" * 79


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked", "--all-features"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def libraries() -> list[Package]:
    """Those that any released build links, with any feature."""
    targets = tomllib.loads(Path("deny.toml").read_text())["graph"]["targets"]
    tree = ["tree", "--package=keywright", "--edges=normal,no-proc-macro", "--prefix=none"]
    lines = cargo(*tree, *(f"--target={target}" for target in targets)).splitlines()
    linked = {tuple(line.split()[:2]) for line in lines}
    platforms = (f"--filter-platform={target}" for target in targets)
    packages = json.loads(cargo("metadata", "--format-version=1", *platforms))["packages"]
    return [it for it in packages if it["source"] and (it["name"], f"v{it['version']}") in linked]


def offers_apache(package: Package) -> bool:
    terms = package["license"]
    return " AND " not in terms and "Apache-2.0" in re.split(r"\s*/\s*| OR ", terms)


def texts(package: Package) -> list[str]:
    """What must go with it. Under Apache-2.0, whose text comes first, that is only a notice."""
    folder = Path(package["manifest_path"]).parent
    files = sorted(it for it in folder.iterdir() if it.is_file() and NAMES.match(it.name))
    if offers_apache(package):
        files = [file for file in files if file.name.lower().startswith("notice")]
    elif not files:
        return [f"Its package has no licence file, and states: {package['license']}"]
    return [file.read_text().strip() for file in files]


def section(title: str, text: str) -> str:
    lines = "\n".join(line.rstrip() for line in text.splitlines())
    return f"{RULE}\n{title}\n{RULE}\n\n{lines}\n"


def main() -> None:
    packages = sorted(libraries(), key=lambda it: (it["name"], it["version"]))
    users: dict[str, set[str]] = defaultdict(set)
    spellings: dict[str, str] = {}
    for package in packages:
        for text in texts(package):
            users[spellings.setdefault(" ".join(text.split()), text)].add(package["name"])
    apache = sorted({it["name"] for it in packages if offers_apache(it)})
    sections = [
        section("Keywright", Path("LICENSE").read_text().strip("\n")),
        section("Libraries that are used under the same licence", "\n".join(apache)),
        *(section("\n".join(sorted(names)), text) for text, names in users.items()),
    ]
    print("\n".join(sections), end="")


if __name__ == "__main__":
    main()
