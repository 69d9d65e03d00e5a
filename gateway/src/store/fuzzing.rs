//! Reads records without a file.

use super::clock::Timeline;
use super::{Clock, record};
use crate::table::{MappingId, Record};

/// Panics if the record does not survive being written and read again.
pub fn decode(id: MappingId, bytes: &[u8], clock: &Clock) -> Option<Record> {
    let timeline = Timeline::resume(None, clock);
    let read = record::decode(id, bytes, timeline).ok()?;
    assert_eq!(record::decode(id, &record::encode(&read, timeline).unwrap(), timeline).unwrap(), read);
    Some(read)
}
