from xmfactor.report.cautions import warn_once as warn_once  # ALIAS
