//! What the services are built from: small handles on the daemon's state, and the sockets that they share.
//!
//! A handle is cheap to clone, and gives access to one thing. All tasks run on one thread, and none holds a
//! borrow across an `await`. Nothing here knows of any service.

pub mod datapath;
pub mod fair_queue;
pub mod hosts;
pub mod inputs;
pub mod listing;
pub mod lookup;
pub mod portlog;
mod refusals;
pub mod service;
pub mod siblings;
pub mod socket;
pub mod status;
pub mod store_writer;
mod subject;
pub mod table;
pub mod telemetry;
pub mod timer;
pub mod troubles;
