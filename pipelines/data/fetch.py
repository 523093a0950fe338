"""Fetch the public files in files.toml that are published as the studies use them.

Every file is checked against its SHA-256, and one that is already there is never replaced.
This script has been tested against a mirror on loopback only, not against GitHub itself.
"""

import argparse
import hashlib
import http.client
import sys
import tempfile
import tomllib
import urllib.request
from pathlib import Path, PurePosixPath
from urllib.parse import quote

LIST = Path(__file__).with_name("files.toml")
GITHUB = "https://raw.githubusercontent.com"
LARGEST = 2**26  # No listed file is a tenth of this, so a longer answer is something else.


def download(address, checksum, target):
    with urllib.request.urlopen(address, timeout=60) as answer:
        content = answer.read(LARGEST)
    if hashlib.sha256(content).hexdigest() != checksum:
        raise ValueError("its checksum differs: it was cut short, or has changed at its source")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        whole = Path(scratch, target.name)
        whole.write_bytes(content)
        whole.replace(target)


def fetch(source, name, target, mirror):
    """Return the outcome for one file, and what there is to say about it."""
    checksum = source["sha256"][name]
    if target.exists():
        if hashlib.sha256(target.read_bytes()).hexdigest() == checksum:
            return "present", ""
        if "converted" in source:
            return "present", "its bytes differ from those of our conversion"
        return "failed", "a different file is there; move it away to fetch this one"
    if "converted" in source:
        return "by hand", f"convert it from {source['repository']}: {source['converted']}"
    if "folder" not in source:
        return "by hand", f"look for it in {source['repository']}"
    path = PurePosixPath(source["repository"], "HEAD", source["folder"], name)
    address = f"{mirror.rstrip('/')}/{quote(str(path))}"
    try:
        download(address, checksum, target)
    except (OSError, ValueError, http.client.HTTPException) as error:
        return "failed", f"{address}: {error}"
    return "fetched", ""


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder to fill")
    parser.add_argument("--only", default="", help="a start of the files' paths, such as rain/")
    parser.add_argument("--mirror", default=GITHUB, help="serves OWNER/REPOSITORY/HEAD/PATH")
    parser.add_argument("--list", type=Path, default=LIST, help="another list of files")
    options = parser.parse_args(arguments)
    counts = dict.fromkeys(["fetched", "present", "by hand", "failed"], 0)
    for source in tomllib.loads(options.list.read_text("utf-8"))["source"]:
        for name in source["sha256"]:
            path = f"{source['into']}/{name}"
            if path.startswith(options.only):
                outcome, remark = fetch(source, name, options.data / path, options.mirror)
                counts[outcome] += 1
                if remark or outcome == "fetched":
                    print(f"{outcome}: {path}{f' ({remark})' if remark else ''}", flush=True)
    if not any(counts.values()):
        parser.error(f"no listed file's path starts with {options.only!r}")
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return int(counts["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
