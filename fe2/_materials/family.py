"""Materials that differ in a few numbers."""

from collections.abc import Callable, Mapping, Sequence
from weakref import WeakValueDictionary

from fe2._materials.material import Material
from fe2._runtime.errors import InputError, blaming, require_choice, require_number


class Family:
    """Materials that differ in a few named parameters. Call it with their values for a member.

    Equal values give the same member, as long as that is in use.

    Parameters
    ----------
    build
        Takes the parameters by name, and returns the material. It must not communicate, since one
        rank may call it alone.
    ranges
        The least and the greatest value of each parameter.
    """

    def __init__(
        self, build: Callable[..., Material], ranges: Mapping[str, Sequence[float]]
    ) -> None:
        self._build = build
        self.ranges = {name: require_range(name, ends) for name, ends in ranges.items()}
        self._members: WeakValueDictionary[tuple[float, ...], Material] = WeakValueDictionary()

    @property
    def middle(self) -> dict[str, float]:
        """The middle of each range."""
        return {name: (low + high) / 2 for name, (low, high) in self.ranges.items()}

    def __call__(self, /, **values: float) -> Material:
        for name in values:
            require_choice("parameter", name, self.ranges)
        if missing := self.ranges.keys() - values.keys():
            raise InputError(f"parameter '{min(missing)}' has no value")
        key = tuple(values[name] for name in self.ranges)
        member = self._members.get(key)
        if member is None:
            member = self._members[key] = member_of(self._build, values)
        return member


def member_of(build: Callable[..., Material], values: Mapping[str, float]) -> Material:
    """What `build` makes of these values. Its errors name them."""
    if not values:
        return build()
    with blaming("with " + ", ".join(f"{name} = {value:g}" for name, value in values.items())):
        member = build(**values)
        if not isinstance(member, Material):
            raise InputError(f"{member!r} is not an fe2.Material")
    return member


def require_range(name: str, ends: Sequence[float]) -> tuple[float, float]:
    if len(ends) != 2:
        raise InputError(f"the range of {name} must be two numbers, as in [0.1, 0.5]")
    low, high = (require_number(f"the range of {name}", end) for end in ends)
    if low > high:
        raise InputError(f"the range of {name} must have its lower end first")
    return low, high
