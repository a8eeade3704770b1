"""Build hook that adds functree_common, shared by the library and the client, to a wheel or sdist."""

from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SHARED_PACKAGE = "functree_common"


class SharedPackageHook(BuildHookInterface):
    def initialize(self, version, build_data):
        """Add the shared package to ``build_data["force_include"]``."""
        root = Path(self.root)
        sdist_path, checkout_path = root / SHARED_PACKAGE, root.parent / "common" / SHARED_PACKAGE
        source = sdist_path if (root / "PKG-INFO").exists() else checkout_path
        build_data["force_include"][str(source)] = SHARED_PACKAGE
