//! The built program, driven through the real kernel and real clients.

mod bad_input;
mod cascade;
mod demo;
mod dhcp;
mod hairpin;
mod hooks;
mod interworking;
mod kept_lab;
mod lifecycle;
mod miniupnpd;
mod nat;
mod nat64;
mod natpmp;
mod pcp;
mod pcp_clients;
mod pcp_command;
mod proxy;
mod support;
mod topology;
mod upnp_clients;
mod upnp_connection;
mod upnp_mappings;
mod upnp_sockets;
mod upnp_ssdp;
