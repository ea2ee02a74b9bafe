from xmfactor.forecast.results import Bounds as Bounds  # ALIAS
