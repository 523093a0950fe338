"""Run every benchmark, one after another, each in a process of its own."""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="add the largest cases")
    full, failed = parser.parse_args().full, []
    for script in sorted(set(HERE.glob("*.py")) - {HERE / "all.py", HERE / "harness.py"}):
        print(f"\n== {script.stem}", flush=True)
        flags = ["--full"] if full and '"--full"' in script.read_text("utf-8") else []
        if subprocess.run([sys.executable, script, *flags]).returncode:
            failed.append(script.stem)
    if failed:
        sys.exit(f"Did not finish: {', '.join(failed)}")


if __name__ == "__main__":
    main()
