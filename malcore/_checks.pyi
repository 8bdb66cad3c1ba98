from typing_extensions import disjoint_base

__all__ = ["Owner"]

@disjoint_base
class Owner: ...
