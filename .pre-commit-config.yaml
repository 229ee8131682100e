# The hooks call the active environment's tools, whose versions the `lint` extra pins.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types_or: [python, jupyter]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
        require_serial: true
      - id: mypy
        name: mypy
        entry: mypy hdreg
        language: system
        files: ^(hdreg/|pyproject\.toml$)
        pass_filenames: false # a change in one module can break the types of another
