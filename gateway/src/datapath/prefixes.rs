//! The daemon's side of the [trie](gateway_common::prefixes) of addresses and ports.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use anyhow::Result;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Map, MapData};
use gateway_common::endpoint::{Endpoint, Port};
use gateway_common::prefixes::{PrefixKey, Span, Topic};

pub type Rows = BTreeMap<PrefixKey, u32>;

pub struct Prefixes {
    map: LpmTrie<MapData, [u8; 8], u32>,
    /// As the kernel has them.
    rows: Rows,
}

impl Prefixes {
    pub fn open(maps: &Path) -> Result<Self> {
        let map: LpmTrie<_, _, _> = Map::LpmTrie(MapData::from_pin(maps.join("prefixes"))?).try_into()?;
        let row = |(key, value): (Key<_>, _)| (PrefixKey { len: key.prefix_len(), bits: key.data() }, value);
        let rows = map.iter().map(|it| it.map(row)).collect::<Result<_, _>>()?;
        Ok(Self { map, rows })
    }

    pub fn about(&self, topic: Topic) -> impl Iterator<Item = (PrefixKey, u32)> {
        self.rows.iter().filter(move |(key, _)| key.is_about(topic)).map(|(&key, &value)| (key, value))
    }

    pub fn get(&self, key: &PrefixKey) -> Option<u32> {
        self.rows.get(key).copied()
    }

    /// Says whether that is a change.
    pub fn set(&mut self, key: PrefixKey, value: u32) -> io::Result<bool> {
        if self.get(&key) == Some(value) {
            return Ok(false);
        }
        self.map.insert(&Key::new(key.len, key.bits), value, 0).map_err(io::Error::other)?;
        self.rows.insert(key, value);
        Ok(true)
    }

    pub fn remove(&mut self, key: &PrefixKey) -> io::Result<()> {
        self.map.remove(&Key::new(key.len, key.bits)).map_err(io::Error::other)?;
        self.rows.remove(key);
        Ok(())
    }

    /// Makes `wanted` the rows of this topic, and says whether that is a change. A row that stays is never absent.
    pub fn replace(&mut self, topic: Topic, wanted: &Rows) -> io::Result<bool> {
        let stale =
            Vec::from_iter(self.about(topic).map(|(key, _)| key).filter(|key| !wanted.contains_key(key)));
        let mut is_changed = !stale.is_empty();
        for (&key, &value) in wanted {
            is_changed |= self.set(key, value)?;
        }
        stale.iter().try_for_each(|key| self.remove(key)).map(|()| is_changed)
    }

    /// The key of the range that has this port.
    pub fn range_over(&self, external: Endpoint) -> Option<Endpoint> {
        let key = PrefixKey::new(Topic::Range, external.protocol, external.address, external.port);
        let span = Span::from_word(self.map.get(&Key::new(key.len, key.bits), 0).ok()?);
        Some(Endpoint { port: Port::new(span.first), tag: Endpoint::RANGE, ..external })
    }

    /// The rows of the range that begins at `first`.
    pub fn of_range(first: Endpoint, span: Span) -> impl Iterator<Item = PrefixKey> {
        PrefixKey::ports(Topic::Range, first.protocol, first.address, span)
    }
}
