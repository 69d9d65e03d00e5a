//! The leases on a mapping. [`joint`](super::joint) has what is done with them.

use std::time::Instant;

use super::owner::Owner;

/// What one mechanism holds of a mapping.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    pub owner: Owner,
    pub description: String,
    /// `None` lasts until deleted.
    pub expires: Option<Instant>,
}

/// What a joint mapping has beyond the owner and the description of its first lease.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Joint {
    pub(super) first_expires: Option<Instant>,
    /// One for each further mechanism, in their order.
    pub(super) others: Vec<Lease>,
}
