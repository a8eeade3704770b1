"""Build hook that adds ``functree_common``, which the library and the client share, to a wheel or an sdist."""

from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

COMMON_PACKAGE = "functree_common"


class CommonPackageBuildHook(BuildHookInterface):
    def initialize(self, version, build_data):
        root = Path(self.root)
        sdist_path, checkout_path = root / COMMON_PACKAGE, root.parent / "common" / COMMON_PACKAGE
        source_path = sdist_path if (root / "PKG-INFO").exists() else checkout_path
        build_data["force_include"][str(source_path)] = COMMON_PACKAGE
