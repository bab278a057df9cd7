"""Load Tasmanian, whose wheel cannot find its own libraries."""

import ctypes
import functools
import importlib
import sys
import threading
from pathlib import Path
from types import ModuleType

from nlceq_hpc.exceptions import NlceqError

_LIBRARIES = {  # in the order in which they depend on each other
    "__path_libsparsegrid__": "libtasmaniansparsegrid",
    "__path_libdream__": "libtasmaniandream",
    "__path_libcaddons__": "libtasmaniancaddons",
}


@functools.cache
def load_tasmanian() -> ModuleType:
    """Import Tasmanian. A working installation is left alone, and no file is changed."""
    try:
        config = importlib.import_module("TasmanianConfig")
        if not all(Path(getattr(config, name)).exists() for name in _LIBRARIES):
            _repair(config)
        try:
            return _import_without_plots()
        except OSError:
            _repair(config)
            return _import_without_plots()
    except (ImportError, OSError, AttributeError) as error:
        raise NlceqError(
            f"cannot load Tasmanian, which builds the sparse grids: {error}. Install it with "
            '"pip install --force-reinstall --no-deps Tasmanian"; it needs a C++ compiler'
        ) from None


class _NoPlots:
    """Hides matplotlib from the thread that made this, while others may be importing it."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "matplotlib" and threading.get_ident() == self._thread:
            raise ModuleNotFoundError(name)


def _import_without_plots() -> ModuleType:
    """Tasmanian imports pyplot if it can, which takes longer than a small job."""
    sys.meta_path = [finder := _NoPlots(), *sys.meta_path]
    try:
        return importlib.import_module("Tasmanian")
    finally:  # a new list, since another thread may be going through the old one
        sys.meta_path = [other for other in sys.meta_path if other is not finder]


def _repair(config: ModuleType) -> None:
    """Point Tasmanian at the libraries of the environment that it is installed in."""
    roots = [*Path(config.__file__ or ".").parents[:4], Path(sys.prefix)]
    folders = [root / name for root in roots for name in ("lib", "lib64")]
    for setting, stem in _LIBRARIES.items():
        found = [
            path
            for folder in folders
            for pattern in (f"{stem}.so*", f"{stem}*.dylib")
            for path in sorted(folder.glob(pattern))
        ]
        if not found:
            raise OSError(f"{stem} is not in {Path(sys.prefix) / 'lib'}")
        ctypes.CDLL(str(found[0]), mode=ctypes.RTLD_GLOBAL)
        setattr(config, setting, str(found[0]))
