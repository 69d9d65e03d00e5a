//! The one mapping table: policy, quotas, port choice and expiry.

mod command;
mod kernel;
mod mapping;

pub use command::{Command, Done, Filters, Outcome, Refusal, Request};
pub use kernel::{Entry, Kernel, KernelError, MAX_FILTERS, Release};
pub use mapping::{Mapping, MappingId, Owner, PcpOwner, UpstreamHalf, Wish};
