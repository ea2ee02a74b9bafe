from xmfactor.passes.scheduling import single_threaded_blas as single_threaded_blas  # ALIAS
