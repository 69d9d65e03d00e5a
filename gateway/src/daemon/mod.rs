//! Sockets, timers and signals: the only place that wires the rest together.

mod pcp;
mod refusals;
mod relay;
mod shared;
mod upnp;
