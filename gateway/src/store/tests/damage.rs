//! Flips bits all over a store that has a history, and so stale pages with deleted and outdated records.

use std::fs;

use super::*;

/// The files of a store, and what they should yield.
struct Image {
    database: Vec<u8>,
    renewals: Option<Vec<u8>>,
    records: Vec<Record>,
    epoch: Epoch,
}

/// The store as a crash leaves it, and as a stop does.
fn images(clock: &Clock) -> [Image; 2] {
    let dir = tempfile::tempdir().unwrap();
    let (mut store, _) = Store::open(dir.path(), clock).unwrap();
    let (mut records, epoch) = (numbered(1..150, clock), Epoch { began: clock.now, address: None });
    store.commit(&[puts(&records), vec![Write::Epoch(epoch)]].concat(), clock).unwrap();
    for place in (0..140).step_by(20) {
        records[place].mapping.enabled = false;
        let deleted = Write::Delete(records.remove(place + 1).mapping.id);
        store.commit(&[puts(&records[place..=place]), vec![deleted]].concat(), clock).unwrap();
    }
    for record in records.iter_mut().step_by(30) {
        record.mapping.expires = Some(clock.now + HOUR * 2);
        store.commit(&puts(std::slice::from_ref(record)), clock).unwrap();
    }
    let folder = Folder::at(dir.path());
    let image = || Image {
        database: fs::read(folder.store()).unwrap(),
        renewals: fs::read(folder.renewals()).ok(),
        records: records.clone(),
        epoch,
    };
    let crashed = image();
    store.rewrite(&[puts(&records), vec![Write::Epoch(epoch)]].concat(), clock).unwrap();
    drop(store);
    [crashed, image()]
}

fn survey(database: &[u8], renewals: Option<&[u8]>, clock: &Clock) -> Survey {
    let dir = tempfile::tempdir().unwrap();
    let folder = Folder::at(dir.path());
    fs::write(folder.store(), database).unwrap();
    renewals.inspect(|text| fs::write(folder.renewals(), text).unwrap());
    Survey::of(&folder, clock).unwrap()
}

/// Most of a file is zeros that nothing reads.
fn used(bytes: &[u8]) -> Vec<usize> {
    (0..bytes.len()).filter(|&at| bytes[at] != 0).collect()
}

fn flipped(bytes: &[u8], at: usize, mask: u8) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[at] ^= mask;
    bytes
}

const ROUNDS: usize = 60;

#[test]
fn a_flipped_bit_anywhere_loses_nothing() {
    let (clock, mut rng) = (Clock::read().unwrap(), SmallRng::seed_from_u64(19));
    for Image { database, renewals, records, epoch } in images(&clock) {
        let (used, mut noticed) = (used(&database), 0);
        for round in 0..ROUNDS {
            let (any, bit) = (used[rng.random_range(0..used.len())], 1 << rng.random_range(0..8));
            let (at, bit) = match round {
                // The flags that say which commit counts.
                0..4 => (9, 1 << round),
                _ if round % 4 == 0 => (any % 320, bit),
                // The start of a page, where its counts, offsets and links are.
                _ if round % 4 == 1 => (any - any % 4096 + any % 64, bit),
                _ => (any, bit),
            };
            let found = survey(&flipped(&database, at, bit), renewals.as_deref(), &clock);
            assert!(found.records == records, "bit {bit} at {at}");
            assert_eq!((found.has_losses, found.epoch), (false, Some(epoch)), "bit {bit} at {at}");
            noticed += usize::from(matches!(found.condition, Condition::Corrupt(_)));
        }
        assert!(noticed >= ROUNDS / 4, "{noticed}");
    }
}

#[test]
fn worse_damage_costs_its_page_and_changes_or_revives_no_record() {
    let (clock, mut rng) = (Clock::read().unwrap(), SmallRng::seed_from_u64(19));
    let [_, Image { database, records, .. }] = images(&clock);
    let (used, mut partial) = (used(&database), 0);
    for _ in 0..ROUNDS / 2 {
        let at = used[rng.random_range(0..used.len())];
        let found = survey(&flipped(&database, at, 3 << rng.random_range(0..7)), None, &clock);
        assert!(found.records.iter().all(|it| records.contains(it)), "at {at}");
        let lost = records.len() - found.records.len();
        assert!(lost == 0 || found.has_losses && found.epoch.is_none(), "at {at}");
        if database[at - at % 4096..][..4096].windows(6).any(|it| it == b"\"live\"") {
            assert!(lost <= 10, "{lost} at {at}");
            partial += usize::from(lost > 0);
        }
    }
    assert!(partial >= ROUNDS / 10, "{partial}");
}

#[test]
fn a_renewal_log_outlives_a_flipped_bit_and_a_last_line_cut_short() {
    let (clock, mut rng) = (Clock::read().unwrap(), SmallRng::seed_from_u64(19));
    let [Image { database, renewals, records, .. }, _] = images(&clock);
    let (text, survey) = (renewals.unwrap(), |text: &[u8]| survey(&database, Some(text), &clock));
    let ends = Vec::from_iter((0..text.len()).filter(|&at| text[at] == b'\n'));
    let end = *ends.last().unwrap();
    let anywhere = (0..ROUNDS / 4).map(|_| rng.random_range(0..end));
    for (at, bit) in [0, ends[0], end, end + 1, end + 99].into_iter().chain(anywhere).zip((0..8).cycle()) {
        let found = survey(&flipped(&text, at, 1 << bit));
        assert!(found.records == records && !found.has_losses, "bit {bit} at {at}");
    }
    let unrenewed = |found: &Survey| records.iter().filter(|it| !found.records.contains(it)).count();
    let (cut, holed) = (survey(&text[..end - 9]), survey(&flipped(&text, ends[0] + 50, 3)));
    assert_eq!((unrenewed(&cut), cut.has_losses), (1, false));
    assert_eq!((unrenewed(&holed), holed.has_losses), (1, true));
}

#[test]
fn a_flipped_bit_in_a_file_of_format_1_loses_nothing() {
    let (clock, whole) = (Clock::read().unwrap(), include_bytes!("format-1.redb"));
    let at = whole.windows(4).position(|it| it == b"8080").unwrap();
    let found = survey(&flipped(whole, at, 1), None, &clock);
    assert!(matches!(found.condition, Condition::Corrupt(_)));
    assert_eq!(found.records, survey(whole, None, &clock).records);
}
