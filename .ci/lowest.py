"""Print, as pip's constraints, the lowest version that pyproject.toml allows for each user's dependency."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["launchers"], *extras["sklearn"]):
    print(re.sub(r">=([^,]+).*", r"==\1", requirement))
