"""One module a subcommand, each with ``add_arguments(parser)`` and ``run(arguments)``.

Two are no commands: ``outputs`` checks the files that they write, and ``method`` is a shared flag.
"""
