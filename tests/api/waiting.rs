//! Who may pass a long commit, who yields to it, and that nobody else sleeps.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use anabranch::{Database, Error, Isolation, Snapshot};

use crate::support::probe::{Call, Probe, Stalled, Sum};
use crate::support::*;

/// Enough that a commit of them all holds nearly every latch of its table.
const KEYS: u64 = 1000;

/// Sets every key to one, and holds a commit that has made it two.
fn stall_a_large_commit(db: &Database, table: &Counters) -> (Snapshot, Stalled) {
    let increment = || pending(db, |tx| (0..KEYS).try_for_each(|key| tx.incr(table, &key, 1)));
    increment().commit().unwrap();
    (db.snapshot(), Stalled::after_installing(db, increment()))
}

/// Reads the table in every way that its kind allows.
fn assert_all_keys_are(count: i64, db: &Database, snapshot: &Snapshot, kind: Kind) {
    let (table, expected) = (counters(db), Vec::from_iter((0..KEYS).map(|key| (key, count))));
    if kind == Kind::Ordered {
        assert_eq!(entries(snapshot.range(&ordered_counters(db), ..)), expected);
    }
    let mut found = entries(snapshot.iter(&table));
    found.sort_unstable();
    assert_eq!(found, expected);
    assert!((0..KEYS).all(|key| snapshot.get(&table, &key).unwrap() == Some(count)));
}

#[test]
fn an_older_snapshot_reads_and_scans_the_keys_of_a_commit_that_has_not_ended() {
    on_both_kinds(Store::LOCAL, |db, kind| {
        let table = kind.open(db, "counters");
        let mut reader = db.begin_with(Isolation::Serializable);
        let (older, stalled) = stall_a_large_commit(db, &table);
        assert_all_keys_are(1, db, &older, kind);
        assert_eq!(reader.get(&table, &0).unwrap(), None);
        reader.commit().unwrap();
        stalled.resume().unwrap();
    });
}

#[test]
fn under_sync_a_new_snapshot_passes_a_commit_that_it_cannot_see_yet() {
    on_both_kinds(Store::SYNCED, |db, kind| {
        let (_, stalled) = stall_a_large_commit(db, &kind.open(db, "counters"));
        assert_all_keys_are(1, db, &db.snapshot(), kind);
        stalled.resume().unwrap();
    });
}

#[test]
fn an_older_snapshot_waits_only_for_the_shard_or_leaf_that_is_being_installed() {
    const READERS: u64 = 10;
    on_both_kinds(&[Store::Memory, Store::JournalTinyCache], |db, kind| {
        let (sums, finished) = (&kind.open::<Probe, Sum>(db, "sums"), &AtomicU64::new(0));
        let increment =
            || pending(db, |tx| (0..KEYS).try_for_each(|key| tx.incr(sums, &Probe(key), 1)));
        increment().commit().unwrap();
        let older = &db.snapshot();
        thread::scope(|scope| {
            let stalled = Stalled::at(Call::Apply, KEYS as usize / 2, increment()).unwrap();
            for key in (0..READERS).map(|reader| Probe(reader * KEYS / READERS)) {
                scope.spawn(move || {
                    assert_eq!(older.get(sums, &key).unwrap(), Some(1));
                    finished.fetch_add(1, Ordering::Relaxed);
                });
            }
            // Shards are chosen at random from hundreds, so a few keys may share the stalled one.
            eventually("most have read", || finished.load(Ordering::Relaxed) >= READERS - 3);
            stalled.resume().unwrap();
        });
    });
}

#[test]
fn a_newer_snapshot_waits_for_an_installed_commit_and_never_sees_it_if_it_is_refused() {
    on_both_kinds(&[Store::Memory, Store::JournalTinyCache], |db, kind| {
        let (table, sums): (Counters, _) = (kind.open(db, "counters"), probe::sums(db));
        let last: Counters = db.table("last").unwrap();
        commit(db, |tx| (0..KEYS).try_for_each(|key| tx.incr(&table, &key, 1)));
        let doomed = pending(db, |tx| {
            (1..KEYS + 100).try_for_each(|key| tx.incr(&table, &key, 1))?;
            tx.delete(&table, &0).and(tx.incr(&sums, &Probe(0), 1))?;
            tx.put(&last, &0, i64::MAX).and(tx.incr(&last, &0, 1))
        });
        thread::scope(|scope| {
            let stalled = Stalled::at(Call::Apply, 0, doomed).unwrap();
            let newer = db.snapshot();
            scope.spawn(move || assert_all_keys_are(1, db, &newer, kind));
            db.collect_garbage();
            thread::sleep(CHANCE);
            assert_fails!(stalled.resume(), Error::Overflow { .. });
        });
    });
}

#[test]
fn an_async_commit_yields_to_a_long_commit_and_holds_no_latch_meanwhile() {
    on_both_kinds(Store::UNSYNCED, |db, kind| {
        // Tables are latched in this order, so the task has the first when it finds the second held.
        let (free, held): (Counters, _) = (kind.open(db, "free"), kind.open(db, "counters"));
        let (_, stalled) = stall_a_large_commit(db, &held);
        let tx = pending(db, |tx| tx.incr(&free, &0, 10).and(tx.incr(&held, &0, 10)));
        let mut task = pin!(tx.commit_async());
        for _ in 0..3 {
            assert!(poll_once(task.as_mut()).is_pending());
            bump(db, &free, 0);
        }
        assert_eq!(read(db, &free, &0), Some(3));
        assert!(stalled.resume().unwrap() < pollster::block_on(task).unwrap());
        assert_eq!([read(db, &free, &0), read(db, &held, &0)], [Some(13), Some(12)]);
    });
}

#[test]
fn an_async_commit_that_is_dropped_while_it_yields_for_a_latch_is_aborted() {
    on_both_kinds(Store::LOCAL, |db, kind| {
        let table = kind.open(db, "counters");
        let stalled = Stalled::after_installing(db, pending(db, |tx| tx.incr(&table, &0, 1)));
        let tx = pending(db, |tx| tx.incr(&table, &0, 10));
        assert!(poll_once(pin!(tx.commit_async())).is_pending());
        stalled.resume().unwrap();
        bump(db, &table, 0);
        assert_eq!(read(db, &table, &0), Some(2));
    });
}

#[test]
fn an_async_scanner_yields_to_a_long_commit_to_the_table_that_it_scanned() {
    on_both_kinds(Store::LOCAL, |db, kind| {
        let (table, elsewhere): (Counters, _) = (kind.open(db, "counters"), texts(db));
        let scanner = prepare(db, Isolation::Serializable, |tx| {
            match kind {
                Kind::Plain => assert_eq!(tx.iter(&table)?.count(), 0),
                Kind::Ordered => assert_eq!(tx.range(&ordered_counters(db), ..5)?.count(), 0),
            }
            tx.put(&elsewhere, &0, "scanned".into())
        });
        let stalled = Stalled::after_installing(db, pending(db, |tx| tx.incr(&table, &7, 1)));
        let mut task = pin!(scanner.commit_async());
        assert!(poll_once(task.as_mut()).is_pending());
        assert_eq!(read(db, &elsewhere, &0), None);
        stalled.resume().unwrap();
        match kind {
            Kind::Plain => assert_fails!(pollster::block_on(task), Error::Conflict { .. }),
            Kind::Ordered => _ = pollster::block_on(task).unwrap(),
        }
        db.sync().unwrap();
        assert_eq!(read(db, &elsewhere, &0).is_some(), kind == Kind::Ordered);
    });
}

#[test]
fn a_feed_delivers_what_is_ready_during_a_later_commit_and_yields_for_an_earlier_one() {
    on_both_kinds(Store::UNSYNCED, |db, kind| {
        let table: Counters = kind.open(db, "counters");
        let (_, mut feed) = db.watch(&table).unwrap();
        let ready = bump(db, &table, 0);
        let stalled = Stalled::after_installing(db, pending(db, |tx| tx.incr(&table, &0, 1)));
        assert_eq!(feed.try_recv().unwrap().unwrap().timestamp, ready);

        // Whichever of these do not share the stalled key's latch go through.
        let gets_through = |key| {
            poll_once(pin!(pending(db, |tx| tx.incr(&table, &key, 1)).commit_async())).is_ready()
        };
        assert!((1..KEYS).any(gets_through));
        let mut task = pin!(feed.recv_async());
        assert!(poll_once(task.as_mut()).is_pending());
        let earlier = stalled.resume().unwrap();
        assert_eq!(pollster::block_on(task).unwrap().timestamp, earlier);
    });
}

/// How often this thread has given up its core of its own accord.
#[cfg(target_os = "linux")]
fn sleeps() -> u64 {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    count.unwrap().trim().parse().unwrap()
}

/// The tail under real contention depends on the scheduler, and is left to the benchmarks.
#[test]
#[cfg(target_os = "linux")]
fn a_commit_to_a_key_that_was_fought_over_does_not_sleep_when_nobody_holds_it() {
    const COMMITS: u64 = 200;
    on_both_kinds(&[Store::Memory], |db, kind| {
        let table = kind.open(db, "counters");
        let sleeps_after_a_fight = || {
            thread::scope(|scope| {
                let tx = pending(db, |tx| tx.incr(&table, &0, 1));
                let stalled = Stalled::after_installing(db, tx);
                let loser = scope.spawn(|| {
                    bump(db, &table, 0);
                    let before = sleeps();
                    (0..COMMITS).for_each(|_| _ = bump(db, &table, 0));
                    sleeps() - before
                });
                thread::sleep(CHANCE);
                stalled.resume().unwrap();
                loser.join().unwrap()
            })
        };
        // The collector or the allocator may be in the way now and then, but not every time.
        assert!((0..20).any(|_| sleeps_after_a_fight() == 0));
    });
}
