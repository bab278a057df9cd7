"""Find the jobs and SLURM templates that ship with the package."""

from pathlib import Path


def bundled_folder(name: str) -> Path:
    """Return `jobs` or `slurm`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent.parent
    installed = package / "bundled" / name
    return installed if installed.is_dir() else package.parent / name


def bundled_jobs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled_folder("jobs").rglob("*.toml"))}
