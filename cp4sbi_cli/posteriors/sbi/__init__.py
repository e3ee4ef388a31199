"""All that knows sbi: its pickles, reading its objects, and running them as they are."""


def is_from_sbi(source: object) -> bool:
    """Whether an object is of one of sbi's classes, told without importing sbi."""
    return any(kind.__module__.split(".")[0] == "sbi" for kind in type(source).__mro__)
