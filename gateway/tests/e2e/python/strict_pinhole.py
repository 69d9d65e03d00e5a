"""Drives WANIPv6FirewallControl over IPv6 with async-upnp-client in strict mode, and leaves TCP port 8000 open."""

import asyncio
import logging

from async_upnp_client.aiohttp import AiohttpNotifyServer, AiohttpRequester
from async_upnp_client.client_factory import UpnpFactory

CLIENT = "2001:db8:1::10"


async def main() -> None:
    factory = UpnpFactory(AiohttpRequester(timeout=30), non_strict=False)
    device = await factory.async_create_device("http://[2001:db8:1::1]:5000/igd.xml")
    service = device.find_service("urn:schemas-upnp-org:service:WANIPv6FirewallControl:1")
    heard: asyncio.Queue[dict[str, bool]] = asyncio.Queue()
    service.on_event = lambda _, variables: heard.put_nowait({it.name: it.value for it in variables})
    server = AiohttpNotifyServer(device.requester, source=(CLIENT, 0, 0, 0))
    await server.async_start_server()
    await server.event_handler.async_subscribe(service)
    status = await service.action("GetFirewallStatus").async_call()
    assert await heard.get() == status == {"FirewallEnabled": True, "InboundPinholeAllowed": True}, status

    added = await service.action("AddPinhole").async_call(
        RemoteHost="", RemotePort=0, InternalClient=CLIENT, InternalPort=8000, Protocol=6, LeaseTime=600
    )
    await service.action("UpdatePinhole").async_call(NewLeaseTime=86400, **added)
    assert await service.action("GetPinholePackets").async_call(**added) == {"PinholePackets": 0}
    await server.async_stop_server()


logging.basicConfig(level=logging.WARNING)
asyncio.run(asyncio.wait_for(main(), 60))
