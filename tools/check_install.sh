#!/usr/bin/env bash
# Install from a wheel and from a git URL, with the runtime dependencies only, and solve outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${1:-python3}" -m venv env
env/bin/pip wheel --quiet --no-deps --wheel-dir wheels "git+file://$checkout"
for source in wheels/*.whl "git+file://$checkout"; do
    env/bin/pip install --quiet --no-compile "$source"
    env -u PYTHONPATH env/bin/python - <<'PYTHON'
from importlib.resources import files

import jaxsketch as js

assert files(js).joinpath("py.typed").is_file()
assert abs(js.lstsq([[1.0], [1.0]], [1.0, 3.0]).x[0] - 2) < 1e-5
PYTHON
    env/bin/pip uninstall --quiet --yes jaxsketch
done
