#!/bin/sh
# Runs flake8 on every Python file, and mypy on those that are not tests.
set -eu
cd "$(dirname "$0")/.."
python=${PYTHON:-/usr/bin/python3}

# each_file FIND-EXPRESSION...: applies it to the project's own Python files.
each_file() {
	find . \( -name '.?*' -o -name gen-py -o -path ./bin -o -path ./dist \) -prune -o -name '*.py' "$@"
}

each_file -exec "$python" -m flake8 --max-line-length 120 {} +

# Thrift's library and generated code have no type hints. Each file is checked
# alone, since scripts in different folders may share a name.
each_file ! -path './test/*' ! -path '*/testdata/*' ! -name 'test_*' ! -name '*_test.py' -print0 |
	xargs -0 -r -n 1 "$python" -m mypy --ignore-missing-imports --check-untyped-defs
