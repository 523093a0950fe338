"""Run a tutorial's code as it is printed, in the current folder: python run.py rain"""

import re
import shlex
import sys
from pathlib import Path

from gmrfdask.cli._main import main


def run(name):
    """Run the page's commands and Python in order, and return the Python's variables."""
    page, variables = Path(__file__).with_name(f"{name}.md"), {}
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), variables)
            continue
        for line in code.splitlines():
            if status := main(shlex.split(line, comments=True)[1:], standalone_mode=False):
                sys.exit(status)
    return variables


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(__file__).with_name(f"{sys.argv[1]}.md").exists():
        sys.exit("Give one tutorial: rain, clouds or table.")
    run(sys.argv[1])
