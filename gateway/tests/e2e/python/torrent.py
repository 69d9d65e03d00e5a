"""Listens on port 6881 and maps it, for a minute at most. Nothing else of BitTorrent is on."""

import sys
import time

import libtorrent

ways = sys.argv[1:]
session = libtorrent.session({
    "listen_interfaces": "0.0.0.0:6881",
    "enable_upnp": "upnp" in ways,
    "enable_natpmp": "pcp" in ways or "natpmp" in ways,
    "enable_dht": False,
    "enable_lsd": False,
    "alert_mask": libtorrent.alert_category.port_mapping,
})
for _ in range(600):
    time.sleep(0.1)
    with open("/run/alerts", "a") as alerts:
        alerts.writelines(alert.message() + "\n" for alert in session.pop_alerts())
