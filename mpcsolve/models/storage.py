"""What all pickled models share."""


def check_format(version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(f"this model was stored in format {version} by a newer mpcsolve. Upgrade mpcsolve.")
