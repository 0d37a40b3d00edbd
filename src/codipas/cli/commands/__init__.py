"""One module for each command. The module's name is the command's, and it defines `command`.

The docstring of `command` is its help, in Rich markup. The part from `Example:` on is the epilog,
in which a blank line separates two examples.
"""
