"""A Lua interpreter in which an instrument's attributes and functions are dotted names."""

from collections.abc import Callable
from typing import Any

_PRELUDE = """
local get, set, call, roots = ...
local function node(path)
  return setmetatable({__path = path}, {
    __index = function(_, key)
      local value, branch = get(path .. "." .. key)
      if branch then return node(path .. "." .. key) end
      return value
    end,
    __newindex = function(_, key, value) set(path .. "." .. key, value) end,
    __call = function(_, ...)
      local arguments = {...}
      for i, a in pairs(arguments) do
        if type(a) == "table" then arguments[i] = rawget(a, "__path") or a end
      end
      return call(path, unpack(arguments, 1, select("#", ...)))
    end})
end
local world = {math = math, ipairs = ipairs, table = {insert = table.insert}}
for root in string.gmatch(roots, "%S+") do world[root] = node(root) end
return function(code)
  local chunk = loadstring(code)
  if not chunk then return false end
  setfenv(chunk, world)()
  return true
end
"""


class TspError(Exception):
    """An entry for the error queue: its code and its message."""


class Interpreter:
    """Runs statements that can reach ``values`` and ``functions``, and nothing else.

    ``assign(name, value)`` is called for each assignment. Values that are callable are computed.
    """

    def __init__(
        self,
        values: dict[str, Any],
        functions: dict[str, Callable[..., Any]],
        assign: Callable[[str, Any], None],
    ) -> None:
        try:
            import lupa.lua51 as lua51
        except ImportError:
            raise ImportError("the 2600B emulator needs lupa: install pulsebench[test]") from None
        self._values, self._functions, self._failure = values, functions, lua51.LuaError
        parts = [name.split(".") for name in (*values, *functions)]
        self._branches = {".".join(p[:n]) for p in parts for n in range(1, len(p) + 1)}
        lua = lua51.LuaRuntime(
            unpack_returned_tuples=True, register_eval=False, register_builtins=False
        )
        roots = " ".join({part[0] for part in parts})
        self._run = lua.execute(_PRELUDE, self._get, assign, self._call, roots)

    def run(self, code: str) -> None:
        """Run one line, up to its first error, which is raised as a `TspError`."""
        try:
            if not self._run(code):
                raise TspError(-285, "TSP Syntax error")
        except self._failure as error:
            raise TspError(-286, f"TSP Runtime error {str(error).splitlines()[0]}") from None

    def _get(self, name: str) -> tuple[Any, bool]:
        if name not in self._values:
            return None, name in self._branches
        value = self._values[name]
        return value() if callable(value) else value, False

    def _call(self, name: str, *arguments: Any) -> Any:
        if name not in self._functions:
            raise TspError(-286, f"TSP Runtime error: {name} is not a function")
        return self._functions[name](*arguments)
