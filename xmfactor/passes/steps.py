from xmfactor.passes.anomalies import anomaly_blocks as anomaly_blocks  # ALIAS
