# The linters, before each commit. `make hooks` turns them on.
# They run the tools in .venv, so they download nothing and agree with CI.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^fabdask/.*\.py$
        pass_filenames: false
      - id: signatures
        name: signatures agree with the options
        entry: .venv/bin/python tools/write_signatures.py --check
        language: system
        files: ^fabdask/(_options|_api)/
        pass_filenames: false
