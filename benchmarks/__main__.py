"""Run the commands of docs/benchmarks.md, one after another. All of them take about two hours."""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def commands() -> list[str]:
    text = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    return re.findall(r"^    python (-m .+)$", text, re.MULTILINE)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the commands that contain one of these")
    parser.add_argument("--list", action="store_true", help="print the commands and run none")
    args, failed = parser.parse_args(), []
    chosen = [command for command in commands() if any(word in command for word in args.words or [""])]
    if not chosen:
        parser.error(f"no command contains {' or '.join(args.words)}; see --list")
    for command in chosen:
        print(f"## python {command}\n", flush=True)
        if not args.list and subprocess.run([sys.executable, *shlex.split(command)], cwd=ROOT, check=False).returncode:
            failed.append(command)
    for command in failed:
        print(f"Failed: python {command}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
