"""Show a default from `dxtreme.defaults` by its value in the reference, and not by its name."""

import griffe

from dxtreme import defaults


class ShowValues(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            name = str(parameter.default)
            if name.isupper() and hasattr(defaults, name):
                parameter.default = repr(getattr(defaults, name))
