"""This package holds the built-in problems. The first line of each file describes it."""

from importlib import resources


def case_names() -> list[str]:
    files = (entry.name for entry in resources.files(__name__).iterdir())
    return sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))


def case_text(name: str) -> str:
    return resources.files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


def list_cases() -> dict[str, str]:
    """Return the name and the description of each built-in problem.

    Example:
        ```python
        print(vi_heston.list_cases())
        ```
    """
    return {name: case_text(name).partition("\n")[0].removeprefix("# ") for name in case_names()}
