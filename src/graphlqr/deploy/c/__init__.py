"""``format=c`` and ``format=fmu``: the nodes as C99, from the descriptions that ``nodes`` gives."""
