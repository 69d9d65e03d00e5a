"""Drives the gateway with async-upnp-client in strict mode: `strict_client.py SCENARIO VERSION`.

Each scenario leaves TCP port 8080 mapped to port 8000 of this host.
"""

import asyncio
import logging
import sys
from datetime import timedelta
from ipaddress import IPv4Address

from async_upnp_client.aiohttp import AiohttpNotifyServer, AiohttpRequester
from async_upnp_client.client_factory import UpnpFactory
from async_upnp_client.exceptions import UpnpActionError
from async_upnp_client.profiles.igd import IgdDevice
from async_upnp_client.search import SsdpSearchListener

CLIENT, PUBLIC = "192.168.1.10", "203.0.113.1"
# The library cannot send an empty RemoteHost, so its users write this for the wildcard.
ANYONE = IPv4Address("0.0.0.0")
SCENARIO, VERSION = sys.argv[1:]
ROOT = f"urn:schemas-upnp-org:device:InternetGatewayDevice:{VERSION}"
CONNECTION = f"urn:schemas-upnp-org:service:WANIPConnection:{VERSION}"


async def discover():
    responses = asyncio.Queue()
    listener = SsdpSearchListener(callback=responses.put_nowait, source=(CLIENT, 0), search_target=ROOT)
    await listener.async_start()
    listener.async_search()
    response = await responses.get()
    listener.async_stop()
    factory = UpnpFactory(AiohttpRequester(timeout=30), non_strict=False)
    device = await factory.async_create_device(response["location"])
    assert (device.device_type, device.udn) == (ROOT, response["_udn"])
    return device


async def add(igd, port):
    await igd.async_add_port_mapping(
        ANYONE, port, "TCP", 8000, IPv4Address(CLIENT), True, "<a & b>", timedelta(hours=1)
    )


async def actions(device):
    """The library checks each value that it gets against the type and range in the description."""
    igd = IgdDevice(device, None)
    for service in device.all_services:
        for action in service.actions.values():
            if action.name.startswith("Get") and not action.in_arguments():
                outputs = await action.async_call()
                assert list(outputs) == [argument.name for argument in action.out_arguments()]
                for argument in action.out_arguments():
                    argument.validate_value(outputs[argument.name])
    assert await igd.async_get_external_ip_address() == PUBLIC
    assert (await igd.async_get_status_info()).connection_status == "Connected"

    await add(igd, 8080)
    entry = await igd.async_get_generic_port_mapping_entry(0)
    assert (entry.external_port, entry.internal_port, entry.description) == (8080, 8000, "<a & b>"), entry
    try:
        await igd.async_delete_port_mapping(ANYONE, 8081, "TCP")
    except UpnpActionError as error:
        assert error.error_code == 714, error
    else:
        raise AssertionError("a mapping that was never made was deleted")


async def events(device):
    service, igd = device.find_service(CONNECTION), IgdDevice(device, None)
    heard = asyncio.Queue()
    service.on_event = lambda _, variables: heard.put_nowait({it.name: it.value for it in variables})
    server = AiohttpNotifyServer(device.requester, source=(CLIENT, 0))
    await server.async_start_server()
    sid, _ = await server.event_handler.async_subscribe(service)

    first = await heard.get()
    assert set(first) == {it.name for it in service.state_variables.values() if it.send_events}, first
    assert len(first) == {"1": 4, "2": 5}[VERSION], first
    assert (first["ExternalIPAddress"], first["ConnectionStatus"]) == (PUBLIC, "Connected"), first
    assert first["PortMappingNumberOfEntries"] == 0, first

    await add(igd, 8081)
    added = await heard.get()
    assert added["PortMappingNumberOfEntries"] == 1, added
    assert VERSION == "1" or added["SystemUpdateID"] > first["SystemUpdateID"], added

    assert (await server.event_handler.async_resubscribe(sid))[0] == sid
    await igd.async_delete_port_mapping(ANYONE, 8081, "TCP")
    assert (await heard.get())["PortMappingNumberOfEntries"] == 0

    await server.event_handler.async_unsubscribe(sid)
    await server.async_stop_server()
    await add(igd, 8080)


async def main():
    async with asyncio.timeout(60):
        await {"actions": actions, "events": events}[SCENARIO](await discover())


# The library only logs some faults, such as a bad value in an event. The caller expects silence.
logging.basicConfig(level=logging.WARNING)
asyncio.run(main())
