//! What others see, and who must wait, while a commit is held at some step.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use anabranch::Isolation;

use crate::support::probe::{Call, Probe, Stalled, sums};
use crate::support::*;

/// A commit compares keys before its timestamp only if their shard has been written since its snapshot.
const CHECKED: Probe = Probe(Probe::COLLIDING);
const NEIGHBOUR: Probe = Probe(Probe::COLLIDING + 1);

#[test]
fn a_stalled_committer_delays_only_its_own_shard() {
    const OTHER_KEYS: u64 = 32;
    on(Store::UNSYNCED, |db, _| {
        let (sums, elsewhere, finished) = (&sums(db), counters(db), &AtomicU64::new(0));
        thread::scope(|scope| {
            let stalled = Stalled::after_stamp(db);
            let same_key = scope.spawn(|| commit(db, |tx| tx.incr(sums, &Probe(0), 1)));
            for key in (1..=OTHER_KEYS).map(Probe) {
                scope.spawn(move || {
                    commit(db, |tx| tx.incr(sums, &key, 1));
                    assert_eq!(read(db, sums, &key), Some(1));
                    finished.fetch_add(1, Ordering::Relaxed);
                });
            }
            // Shards are chosen at random from hundreds, so a few keys may share the stalled one.
            eventually("most keys are done", || {
                finished.load(Ordering::Relaxed) >= OTHER_KEYS * 3 / 4
            });
            (0..2000).for_each(|key| _ = bump(db, &elsewhere, key % 10));
            db.collect_garbage();
            assert_eq!(read(db, &elsewhere, &0), Some(200));
            assert!(db.stats().commits >= 2000 && texts(db).name() == "texts");
            assert!(!same_key.is_finished());
            assert!(stalled.resume().unwrap() < same_key.join().unwrap());
        });
        assert_eq!(read(db, sums, &Probe(0)), Some(2));
    });
}

#[test]
fn a_committer_stalled_before_its_timestamp_delays_nobodys_sync() {
    on(Store::SYNCED, |db, _| {
        let (sums, elsewhere) = (sums(db), counters(db));
        commit(db, |tx| tx.incr(&sums, &CHECKED, 1));
        let checked = prepare(db, Isolation::Snapshot, |tx| tx.incr(&sums, &CHECKED, 1));
        commit(db, |tx| tx.incr(&sums, &NEIGHBOUR, 1));
        let stalled = Stalled::at(Call::Eq, 0, checked).unwrap();
        let overtaker = bump(db, &elsewhere, 0);
        assert!(overtaker < stalled.resume().unwrap());
    });
}

#[test]
fn a_snapshot_past_a_stalled_commit_waits_for_it_and_so_is_a_prefix() {
    on(Store::UNSYNCED, |db, _| {
        let (sums, counters) = (sums(db), counters(db));
        let before = db.snapshot();
        thread::scope(|scope| {
            let stalled = Stalled::after_stamp(db);
            let later = bump(db, &counters, 0);
            let after = db.snapshot();
            assert_eq!(after.get(&counters, &0).unwrap(), Some(1));
            let sums = &sums;
            let reader = scope.spawn(move || after.get(sums, &Probe(0)).unwrap());
            let scanner = scope.spawn(|| contents(db, sums));
            thread::sleep(CHANCE);
            assert!(stalled.resume().unwrap() < later);
            assert_eq!(reader.join().unwrap(), Some(1));
            assert_eq!(scanner.join().unwrap(), [(Probe(0), 1)]);
        });
        assert_eq!(before.get(&sums, &Probe(0)).unwrap(), None);
    });
}

#[test]
fn a_commit_that_is_installed_but_not_durable_is_unseen_and_collection_keeps_what_it_replaces() {
    on(Store::SYNCED, |db, _| {
        let table = counters(db);
        commit(db, |tx| tx.put(&table, &0, 1).and(tx.put(&table, &1, 1)));
        let stalled = Stalled::after_stamp(db);
        let mut later =
            pin!(pending(db, |tx| tx.put(&table, &0, 2).and(tx.delete(&table, &1))).commit_async());
        assert!(poll_once(later.as_mut()).is_pending());
        assert_eq!(db.stats().commits, 2);

        db.collect_garbage();
        assert_eq!(contents(db, &table), [(0, 1), (1, 1)]);
        stalled.resume().unwrap();
        pollster::block_on(later).unwrap();
        assert_eq!(contents(db, &table), [(0, 2)]);
    });
}

#[test]
fn a_refusal_waits_until_the_commit_that_caused_it_is_durable() {
    on(Store::SYNCED, |db, _| {
        let table = texts(db);
        let stalled = Stalled::after_stamp(db);
        let put = |text: &str| pending(db, |tx| tx.put(&table, &0, text.into())).commit_async();
        let (winner, mut loser) = (pin!(put("winner")), pin!(put("loser")));
        assert!(poll_once(winner).is_pending() && poll_once(loser.as_mut()).is_pending());
        stalled.resume().unwrap();
        assert_fails!(pollster::block_on(loser), anabranch::Error::Conflict { .. });
        assert_eq!(read(db, &table, &0).unwrap(), "winner");
    });
}

#[test]
fn a_stalled_serializable_writer_is_refused_only_if_its_read_is_overwritten_before_its_timestamp() {
    on(Store::LOCAL, |db, _| {
        // Tables are checked in this order, so the read has passed its check when the writer stalls.
        let (source, copy) = (counters(db), sums(db));
        commit(db, |tx| tx.incr(&copy, &CHECKED, 0));
        let mut refusals = 0;
        let mut commits_if_stalled_at = |call, calls_to_pass| {
            let writer = prepare(db, Isolation::Serializable, |tx| {
                tx.get(&source, &0)?;
                tx.get(&copy, &CHECKED)?;
                tx.incr(&copy, &CHECKED, 1)
            });
            let latest = commit(db, |tx| tx.incr(&copy, &NEIGHBOUR, 1));
            let stalled = Stalled::at(call, calls_to_pass, writer)?;
            let (commits, mut was_overtaken) = (db.stats().commits, false);
            let third = || {
                let snapshot = db.snapshot();
                let overwrites = snapshot.get(&source, &0).unwrap().unwrap_or(0).cast_unsigned();
                let copies = snapshot.get(&copy, &CHECKED).unwrap().unwrap();
                was_overtaken |= copies + refusals < overwrites;
            };
            let (outcome, overwritten) = while_repeating(third, || {
                thread::scope(|scope| {
                    let overwriter = scope.spawn(|| bump(db, &source, 0));
                    eventually("the read is overwritten", || db.stats().commits > commits);
                    thread::sleep(CHANCE);
                    (stalled.resume(), overwriter.join().unwrap())
                })
            });
            let had_timestamp = overwritten.get() > latest.get() + 1;
            if had_timestamp {
                assert!(outcome.unwrap() < overwritten && !was_overtaken);
            } else {
                assert_fails!(outcome, anabranch::Error::Conflict { .. });
                refusals += 1;
            }
            Some(had_timestamp)
        };
        assert_eq!(commits_if_stalled_at(Call::Eq, 0), Some(false));
        // In the journal store their number depends on what has been written out by then.
        let later_stalls = (1..).map_while(|passed| commits_if_stalled_at(Call::Eq, passed));
        assert!(later_stalls.count() > 0);
        assert_eq!(commits_if_stalled_at(Call::Apply, 0), Some(true));
    });
}
