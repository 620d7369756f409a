"""The built-in rules of preintegration: the closed forms, the tabulated rule and the paper's."""
