# The tools come from the project's environment, so they are the ones that .ci/run uses.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: bash scripts/tool.sh ruff check --fix --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: bash scripts/tool.sh ruff format --force-exclude
        language: system
        types_or: [python, markdown]
        require_serial: true
      - id: mypy
        name: mypy
        entry: bash scripts/tool.sh mypy
        language: system
        files: ^(napari_colorvtv/|pyproject\.toml$)
        pass_filenames: false
      - id: lint-imports
        name: lint-imports
        entry: bash scripts/tool.sh lint-imports
        language: system
        files: ^(napari_colorvtv/|pyproject\.toml$)
        pass_filenames: false
