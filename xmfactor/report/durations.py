from xmfactor.report.findings import TimeUnit as TimeUnit  # ALIAS
