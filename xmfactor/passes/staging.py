from xmfactor.passes.caching import staged as staged  # ALIAS
