"""Objects that are pytrees of their attributes, with no code from their authors."""

from typing import Any

import jax


class AttributeTree:
    """Floats, arrays and nested pytrees are leaves. Integers, text and functions are static."""

    _static_names: tuple[str, ...] = ()
    _leaf_names: tuple[str, ...] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _is_static(self, name: str, value: Any) -> bool:
        # JAX also builds trees of flags and axis numbers, whose leaves must stay leaves.
        if name in self._leaf_names:
            return False
        if name in self._static_names and isinstance(value, float):
            return True
        return isinstance(value, int | str) or (
            callable(value) and jax.tree_util.all_leaves([value])
        )

    def _flatten(self) -> tuple[list[Any], tuple]:
        attributes = sorted(item for item in vars(self).items() if item[0] != "_leaf_names")
        static = tuple(item for item in attributes if self._is_static(*item))
        dynamic = {name: value for name, value in attributes if not self._is_static(name, value)}
        return list(dynamic.values()), (tuple(dynamic), static)

    @classmethod
    def _unflatten(cls, structure: tuple, leaves: Any) -> Any:
        names, static = structure
        tree = object.__new__(cls)
        vars(tree).update(static, _leaf_names=names, **dict(zip(names, leaves, strict=True)))
        return tree

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"
