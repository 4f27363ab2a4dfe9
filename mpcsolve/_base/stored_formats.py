"""What all pickled models, controllers and estimators share."""


def check_format(what: str, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"this {what} was stored in format {version} by a newer mpcsolve, and this one reads "
            f"formats up to {newest}. Upgrade mpcsolve."
        )
