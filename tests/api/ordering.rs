//! A table that is opened with `table`, and later with `ordered_table`.

use std::sync::OnceLock;
use std::thread;

use anabranch::types::Counter;
use anabranch::{Isolation, OrderedTable};

use crate::support::probe::Stalled;
use crate::support::*;

#[test]
fn a_table_can_be_ordered_after_it_has_data_and_old_snapshots_then_scan_it() {
    on_every_store(|db, fixture| {
        let plain = counters(db);
        commit(db, |tx| (0..5).try_for_each(|key| tx.incr(&plain, &key, 1)));
        let before = db.snapshot();
        let begun_unordered = pending(db, |tx| tx.incr(&plain, &9, 1));
        commit(db, |tx| tx.delete(&plain, &2));
        let ordered = ordered_counters(db);
        begun_unordered.commit().unwrap();
        assert_eq!(keys(entries(before.range(&ordered, ..))), [0, 1, 2, 3, 4]);
        assert_eq!(keys(entries(db.snapshot().range(&ordered, ..))), [0, 1, 3, 4, 9]);
        let db = fixture.reopen();
        assert_eq!(keys(entries(db.snapshot().range(&ordered_counters(&db), 1..))), [1, 3, 4, 9]);
    });
}

#[test]
fn ordering_a_table_misses_no_key_that_is_committed_meanwhile() {
    on_every_store(|db, _| {
        let (plain, mut inserted) = (counters(db), 0);
        let insert = || {
            bump(db, &plain, inserted);
            inserted += 1;
        };
        let ordered = while_repeating(insert, || {
            eventually("there are some keys", || db.stats().keys >= 50);
            in_parallel(2, |_| ordered_counters(db))
        });
        assert!(keys(entries(db.snapshot().range(&ordered[0], ..))).into_iter().eq(0..inserted));
    });
}

#[test]
fn each_handle_reads_watches_and_conflicts_with_what_the_other_writes() {
    on_every_store(|db, _| {
        let plain = counters(db);
        let (_, feed) = db.watch(&plain).unwrap();
        let loser = prepare(db, Isolation::Snapshot, |tx| tx.incr(&plain, &1, 100));
        let scanner = prepare(db, Isolation::Serializable, |tx| {
            assert!(tx.iter(&plain)?.next().is_none());
            tx.delete(&texts(db), &0)
        });
        let mut both = pending(db, |tx| tx.incr(&plain, &2, 1));
        let ordered = ordered_counters(db);
        both.incr(&ordered, &2, 1).and(both.incr(&ordered, &1, 1)).unwrap();
        assert_eq!(entries(both.range(&ordered, ..)), [(1, 1), (2, 2)]);
        let commits = [both.commit().unwrap(), bump(db, &plain, 0)];

        assert_eq!([is_refused(loser), is_refused(scanner)], [true; 2]);
        assert_eq!(entries(db.snapshot().range(&ordered, ..)), [(0, 1), (1, 1), (2, 2)]);
        assert_eq!(contents(db, &plain), [(0, 1), (1, 1), (2, 2)]);
        assert!(feed.take(2).map(|commit| commit.unwrap().timestamp).eq(commits));
    });
}

#[test]
fn an_iteration_gives_each_key_once_if_the_table_is_ordered_in_the_middle_of_it() {
    on(&[Store::Memory, Store::JournalTinyCache], |db, _| {
        for taken in [0, 1, 3, 300, 599, 600] {
            let name = taken.to_string();
            let table: Counters = db.table(&name).unwrap();
            commit(db, |tx| (0..600).try_for_each(|key| tx.incr(&table, &key, 1)));
            let snapshot = db.snapshot();
            let mut tx = pending(db, |tx| tx.delete(&table, &0).and(tx.incr(&table, &600, 1)));
            let mut scans = [snapshot.iter(&table).unwrap(), tx.iter(&table).unwrap()];
            let firsts = scans.each_mut().map(|scan| entries(Ok(scan.take(taken))));

            let ordered: Counters = Kind::Ordered.open(db, &name);
            commit(db, |tx| (300..900).try_for_each(|key| tx.delete(&ordered, &key)));
            db.collect_garbage();
            for ((mut found, rest), expected) in firsts.into_iter().zip(scans).zip([0..600, 1..601])
            {
                found.extend(entries(Ok(rest)));
                found.sort_unstable();
                assert!(found.into_iter().eq(expected.map(|key| (key, 1))), "after {taken}");
            }
        }
    });
}

#[test]
fn versions_from_before_a_table_was_ordered_are_still_collected() {
    on(Store::MAPS, |db, _| {
        let plain = counters(db);
        commit(db, |tx| (0..500).try_for_each(|key| tx.incr(&plain, &key, 1)));
        let old = db.snapshot();
        commit(db, |tx| (0..400).try_for_each(|key| tx.delete(&plain, &key)));
        commit(db, |tx| (400..500).try_for_each(|key| tx.incr(&plain, &key, 1)));
        db.collect_garbage();
        let ordered = ordered_counters(db);
        assert!(keys(entries(old.range(&ordered, ..))).into_iter().eq(0..500));
        drop(old);
        collect_down_to(db, 100);
        assert!(keys(entries(db.snapshot().range(&ordered, ..))).into_iter().eq(400..500));
    });
}

#[test]
fn ordering_a_table_includes_a_commit_that_is_under_way() {
    on(Store::LOCAL, |db, _| {
        let plain = counters(db);
        let tx = pending(db, |tx| (0..100).try_for_each(|key| tx.incr(&plain, &key, 1)));
        thread::scope(|scope| {
            let stalled = Stalled::after_installing(db, tx);
            let ordering = scope.spawn(|| ordered_counters(db));
            thread::sleep(CHANCE);
            stalled.resume().unwrap();
            let ordered = ordering.join().unwrap();
            assert!(keys(entries(db.snapshot().range(&ordered, ..))).into_iter().eq(0..100));
        });
    });
}

#[test]
fn readers_of_either_handle_see_whole_commits_while_the_table_is_ordered_under_load() {
    const TOKENS: u64 = 200;
    on(Store::UNSYNCED, |db, _| {
        for round in 0..3 {
            let (name, ordered) =
                (round.to_string(), OnceLock::<OrderedTable<u64, Counter>>::new());
            let plain: Counters = db.table(&name).unwrap();
            commit(db, |tx| (0..TOKENS).try_for_each(|key| tx.incr(&plain, &key, 1)));
            let mut moved = 0;
            let move_token = || {
                commit(db, |tx| {
                    tx.delete(&plain, &moved).and(tx.incr(&plain, &(moved + TOKENS), 1))
                });
                moved += 1;
            };
            let audit = || {
                let snapshot = db.snapshot();
                let mut found = keys(entries(snapshot.iter(&plain)));
                found.sort_unstable();
                assert!(found.iter().copied().eq(found[0]..found[0] + TOKENS));
                assert!(found.iter().all(|key| snapshot.get(&plain, key).unwrap() == Some(1)));
                if let Some(ordered) = ordered.get() {
                    assert_eq!(keys(entries(snapshot.range(ordered, ..))), found);
                }
                db.collect_garbage();
            };
            let order = || {
                audit();
                ordered.set(db.ordered_table(&name).unwrap()).unwrap();
                audit();
            };
            while_repeating(move_token, || while_repeating(audit, order));
        }
    });
}
