"""Running code in a Python of its own."""

import subprocess
import sys


def run(script, **options):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
