"""Listens on port 6881 and maps it, for a minute at most. Nothing else of BitTorrent is on."""

import sys
import time

import libtorrent

by_upnp = sys.argv[1] == "upnp"
session = libtorrent.session({
    "listen_interfaces": "0.0.0.0:6881",
    "enable_upnp": by_upnp,
    "enable_natpmp": not by_upnp,
    "enable_dht": False,
    "enable_lsd": False,
    "alert_mask": libtorrent.alert_category.port_mapping,
})
for _ in range(600):
    time.sleep(0.1)
    with open("/run/alerts", "a") as alerts:
        alerts.writelines(alert.message() + "\n" for alert in session.pop_alerts())
