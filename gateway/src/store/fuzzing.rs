//! Reads records without a file.

use super::clock::Timeline;
use super::renewals::Replay;
use super::{Clock, pages, record};
use crate::table::{MappingId, Record};

/// Panics if the record does not survive being written and read again.
pub fn decode(id: MappingId, bytes: &[u8], clock: &Clock) -> Option<Record> {
    let timeline = Timeline::resume(None, clock);
    let read = record::decode(id, bytes, timeline).ok()?;
    assert_eq!(record::decode(id, &record::encode(&read, timeline).unwrap(), timeline).unwrap(), read);
    Some(read)
}

/// Salvages `image` as a file of redb's, and replays it as a renewal log. Returns the records that it yields.
pub fn salvage(image: &[u8], clock: &Clock) -> Vec<Record> {
    let source = |buffer: &mut [u8], offset: u64| {
        buffer.copy_from_slice(image.get(usize::try_from(offset).ok()?..)?.get(..buffer.len())?);
        Some(())
    };
    // The search for a flipped bit takes time in the square of the length.
    let replay = Replay::of(image[..image.len().min(1024)].to_vec());
    let rows = pages::salvage(&source).rows.mappings;
    pages::parse_unchecked(image);
    rows.iter().filter_map(|(&id, bytes)| decode(MappingId(id), replay.renewed(id, bytes), clock)).collect()
}
