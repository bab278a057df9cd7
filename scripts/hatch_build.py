"""Stop an install on an unsupported system before any dependency is built."""

import runpy
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CheckPlatform(BuildHookInterface):
    def initialize(self, version, build_data):
        platforms = runpy.run_path(str(Path(self.root, "nlceq_hpc", "runtime", "platforms.py")))
        if objection := platforms["objection"]():
            self.app.abort(objection)
