"""The public names, and the functions among them and their methods."""

import inspect

import gmrfdask as gd
from gmrfdask import extend

THINGS = {name: getattr(gd, name) for name in gd.__all__}
THINGS |= {f"extend.{name}": getattr(extend, name) for name in extend.__all__}
CLASSES = {name: thing for name, thing in THINGS.items() if inspect.isclass(thing)}
FUNCTIONS = {name: thing for name, thing in THINGS.items() if name not in CLASSES}
METHODS = {
    method.__qualname__: method
    for thing in CLASSES.values()
    for name, method in inspect.getmembers(thing, inspect.isfunction)
    if not name.startswith("_") or name == "__call__"
}
