"""Scrapes the URL in argv[1], and prints each series and its value as JSON."""

import json
import sys
import urllib.request

from prometheus_client.openmetrics.parser import text_string_to_metric_families

opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
with opener.open(sys.argv[1], timeout=20) as response:
    assert response.headers.get_content_type() == "application/openmetrics-text"
    text: str = response.read().decode()

series: dict[str, float] = {}
for family in text_string_to_metric_families(text):
    assert family.documentation, f"{family.name} has no help"
    for sample in family.samples:
        labels = (f"{name}={value}" for name, value in sorted(sample.labels.items()))
        series[" ".join([sample.name, *labels])] = sample.value
print(json.dumps(series))
