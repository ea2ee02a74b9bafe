def release_freed_memory(_: int) -> None:  # ALIAS: delete the call
    pass
