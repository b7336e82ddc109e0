"""Print pins to the lowest versions that pyproject.toml allows, of the dependencies and of some extras.

Usage: python .ci/lowest.py [EXTRA...]
"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
if unbounded := [line for line in project["dependencies"] if ">=" not in line]:
    sys.exit(f"Give these a lower bound in pyproject.toml: {', '.join(unbounded)}")
extras = [line for name in sys.argv[1:] for line in project["optional-dependencies"][name]]
print("\n".join(line.replace(">=", "==") for line in project["dependencies"] + extras))
