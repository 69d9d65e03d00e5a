//! Which writes reach which file, and what a crash leaves of them.

use std::fs;

use super::*;

const WEEK: Duration = Duration::from_hours(7 * 24);

/// What a start would find after a crash at this moment.
fn found(store: &Store, clock: &Clock) -> Vec<Record> {
    Survey::of(&store.folder, clock).unwrap().records
}

fn later(clock: &Clock, by: Duration) -> Clock {
    let (Reading { boot, monotonic_ms, unix_ms }, ms) = (clock.reading, by.as_millis() as u64);
    Clock {
        now: clock.now + by,
        reading: Reading { boot, monotonic_ms: monotonic_ms + ms, unix_ms: unix_ms + ms },
    }
}

#[test]
fn any_history_of_writes_comes_back_after_a_crash() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
    let (mut store, _) = Store::open(dir.path(), &clock).unwrap();
    let (mut rng, mut table, mut rewrites) =
        (SmallRng::seed_from_u64(19), std::collections::BTreeMap::new(), 0);
    for round in 0..200 {
        // With so few values, a record often returns to what it was.
        let id = rng.random_range(1..3);
        let mut record = numbered(id..id + 1, &clock).remove(0);
        record.mapping.expires = Some(clock.now + HOUR * rng.random_range(1..3));
        record.mapping.enabled = rng.random_ratio(3, 4);
        let new = rng.random_ratio(5, 6).then_some(record);
        let write = [new.clone().map_or(Write::Delete(MappingId(id)), |it| Write::Put(Box::new(it)))];
        let wrote = store.commit(&write, &clock).unwrap_or_else(|error| {
            assert!(error.is::<RewriteNeeded>(), "{error}");
            rewrites += 1;
            store.rewrite(&puts(&Vec::from_iter(table.values().flatten().cloned())), &clock).unwrap();
            store.commit(&write, &clock).unwrap()
        });
        assert_eq!(wrote, table.insert(id, new.clone()).flatten() != new, "round {round}");
        assert!(found(&store, &clock).iter().eq(table.values().flatten()), "round {round}");
    }
    assert!(rewrites > 0);
}

#[test]
fn renewals_and_the_time_leave_the_database_alone_until_their_log_is_full() {
    let (dir, mut clock) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
    let (mut store, _) = Store::open(dir.path(), &clock).unwrap();
    let (mut records, mut renewals) = (vec![record(&clock)], 0);
    store.commit(&puts(&records), &clock).unwrap();
    let database = fs::read(store.folder.store()).unwrap();
    loop {
        clock = later(&clock, HOUR / 2);
        let renewed = vec![record(&clock)];
        match store.commit(&puts(&renewed), &clock) {
            Ok(_) => (records, renewals) = (renewed, renewals + 1),
            Err(error) => break assert!(error.is::<RewriteNeeded>()),
        }
        if renewals == 3 {
            // The box boots without the date ten minutes after a renewal, and ten seconds ago.
            store.note_time(&later(&clock, HOUR / 6)).unwrap();
            let boot =
                Clock { reading: Reading { boot: Uuid::nil(), monotonic_ms: 10_000, unix_ms: 0 }, ..clock };
            assert_eq!(found(&store, &boot)[0].mapping.remaining(boot.now), Some(Duration::from_secs(2990)));
        }
    }
    assert!((300..1000).contains(&renewals), "{renewals}");
    assert!(fs::read(store.folder.store()).unwrap() == database);
    assert_eq!(found(&store, &clock), records);

    // A start moves the log into the database.
    drop(store);
    let (store, _) = Store::open(dir.path(), &clock).unwrap();
    assert!(!store.folder.renewals().exists());
    assert_eq!(found(&store, &clock), records);
}

#[test]
fn a_week_that_is_asked_for_again_and_again_is_written_once_an_hour_and_never_cut_short() {
    let (dir, start) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
    let (mut store, _) = Store::open(dir.path(), &start).unwrap();
    let mut writes = 0;
    for minute in (1..180).step_by(7) {
        let clock = later(&start, Duration::from_mins(minute));
        let mapping =
            Mapping { owner: Owner::UPNP, expires: Some(clock.now + WEEK), ..record(&clock).mapping };
        let exact = [Record { mapping, live: true }];
        writes += usize::from(store.commit(&puts(&exact), &clock).unwrap());
        assert!(
            (WEEK..=WEEK + HOUR).contains(&found(&store, &clock)[0].mapping.remaining(clock.now).unwrap())
        );
        if minute > 170 {
            store.rewrite(&puts(&exact), &clock).unwrap();
            assert_eq!(found(&store, &clock), exact);
        }
    }
    assert_eq!(writes, 3);
}
