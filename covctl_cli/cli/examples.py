"""The problem files that come with covctl."""

from pathlib import Path

TEMPLATE = Path(__file__).with_name("template.yaml")


def examples() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    shipped = package / "examples"
    folder = shipped if shipped.is_dir() else package.parent / "problems"  # an editable install has no copy
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def headline(example: Path) -> str:
    """The comment that opens the file, up to the end of its first sentence."""
    opening = []
    for line in example.read_text("utf-8").splitlines():
        if not line.startswith("#"):
            break
        opening.append(line.lstrip("# "))
    return " ".join(opening).partition(". ")[0].rstrip(".")
