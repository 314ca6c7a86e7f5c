"""Runs the command, or Python code, in fresh processes."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


# A command prints these once it has run for a few seconds, so a busy machine has them where an idle one has none.
PROGRESS = re.compile(r"^\[[# ]{20}\] .*\n", re.MULTILINE)


def python_line(*arguments, ranks=1):
    return [*([MPIRUN, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, timeout=600, env=None, cwd=None):
    done = subprocess.run(
        python_line(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=timeout,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
    )
    done.stderr = PROGRESS.sub("", done.stderr)
    return done


def command(*arguments, **options):
    return python("-m", "vi_heston", *arguments, **options)


def _refuse(constant):
    raise AssertionError(f"{constant} is not strict JSON")


def command_json(*arguments, **options):
    done = command(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout, parse_constant=_refuse)
