def schema() -> None:
    """Print the problem file's JSON Schema, for editors.

    \b
    Example:
      covctl schema > covctl.schema.json
    """
    from covctl_cli.cli import terminal
    from covctl_cli.problem import problem_schema

    terminal.print_json(problem_schema())
