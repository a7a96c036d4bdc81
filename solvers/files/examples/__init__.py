"""The packaged example specs."""

from pathlib import Path

from ...messages import suggestion


def examples() -> dict[str, Path]:
    """The packaged specs by name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def example_path(name: str) -> Path:
    """Where a packaged spec is."""
    if name not in examples():
        raise ValueError(f"there is no example {name!r}.{suggestion(name, examples())}")
    return examples()[name]
