"""Says whether pip can install DOLFINx here, and what to do if not. Exits with 1 if the install would fail."""

import platform
import sys

_OLDEST_GLIBC = (2, 34)
_OTHER_WAYS = """\
Take DOLFINx from conda-forge (environment.yml), Spack or a site's module, and then run `pip install --no-deps .`;
or use a container with a newer system, such as Debian 12, Ubuntu 24.04 or RHEL 9. See docs/install.md."""


def main() -> None:
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        print(
            f"warning: there is no DOLFINx wheel for {sys.platform} on {platform.machine()}, so this installs "
            f'only the engines "tree", "mc" and "fourier". For "fem":\n{_OTHER_WAYS}',
            file=sys.stderr,
        )
        return
    library, version = platform.libc_ver()
    if library == "glibc" and tuple(map(int, version.split(".")[:2])) >= _OLDEST_GLIBC:
        return
    found = f"glibc {version}" if library == "glibc" else "another C library, such as musl"
    needed = ".".join(map(str, _OLDEST_GLIBC))
    sys.exit(
        f"error: the DOLFINx wheel needs glibc {needed} or newer, and this system has {found}.\n{_OTHER_WAYS}"
    )


if __name__ == "__main__":
    main()
