"""Install what the named extras of setup.cfg need and this Python lacks, but not the package itself."""
import configparser
import importlib.metadata
import subprocess
import sys
from pathlib import Path

# These pin other versions of Firedrake, so pip must not see their dependencies.
APPLICATIONS = {"gadopt": "gadopt==2026.4.0", "hydrogym": "hydrogym==1.0.0"}


def is_installed(name: str) -> bool:
    return any(importlib.metadata.distributions(name=name))


def install(requirements: list[str], *options: str) -> None:
    if requirements:
        print(f"Installing {', '.join(requirements)} into {sys.prefix}", flush=True)
        if failure := subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *options, *requirements]):
            sys.exit(failure)


setup, extras = configparser.ConfigParser(), sys.argv[1:]
setup.read(Path(__file__).parent.parent/"setup.cfg")
install([name for extra in extras for name in setup["options.extras_require"][extra].split() if not is_installed(name)])
install([APPLICATIONS[extra] for extra in extras if extra in APPLICATIONS and not is_installed(extra)], "--no-deps")
