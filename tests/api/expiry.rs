//! Keys with deadlines.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::thread;
use std::time::Duration;

use anabranch::types::Set;
use anabranch::{Builder, Database, Error, Isolation, Result, Retention, Table, Transaction};

use crate::support::probe::{Call, Probe, Stalled, Sum, record};
use crate::support::*;

const SOME: &[Store] = &[Store::Replica, Store::Memory, Store::MapSync, Store::JournalUncached];

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Sets the key to 1, until this second.
fn put_until(db: &Database, table: &Counters, key: u64, second: u64) {
    commit(db, |tx| tx.put(table, &key, 1).and(tx.expire_at(table, &key, Clock::at(second))));
}

#[track_caller]
fn assert_deadline(db: &Database, table: &Counters, key: u64, second: Option<u64>) {
    assert_eq!(db.snapshot().deadline(table, &key).unwrap(), second.map(Clock::at));
}

#[test]
fn an_overdue_key_is_in_no_read_and_an_older_snapshot_keeps_it() {
    on_the_clock(Store::ALL, |fixture, kind, clock| {
        let db = &fixture.db;
        let table: Counters = kind.open(db, "counters");
        put_until(db, &table, 1, 10);
        put_until(db, &table, 2, 11);
        clock.set(9);
        let before = db.snapshot();
        clock.set(10);
        let (after, mut tx) = (db.snapshot(), db.begin());
        clock.set(20);
        db.collect_garbage();

        assert_eq!([&before, &after].map(|it| it.get(&table, &1).unwrap()), [Some(1), None]);
        assert_eq!([&before, &after].map(|it| it.contains_key(&table, &1).unwrap()), [true, false]);
        assert_eq!([&before, &after].map(|it| it.len(&table).unwrap()), [2, 1]);
        assert_eq!(after.deadline(&table, &1).unwrap(), None);
        assert_eq!(entries(after.iter(&table)), [(2, 1)]);
        assert_eq!((tx.get(&table, &1).unwrap(), entries(tx.iter(&table))), (None, vec![(2, 1)]));
        let (ordered, mut lent) = (ordered_counters(db), Vec::new());
        assert_eq!(entries(after.range(&ordered, ..).map(Iterator::rev)), [(2, 1)]);
        let lend = |key: &u64, _: &i64| {
            lent.push(*key);
            ControlFlow::Continue(())
        };
        after.range_with(&ordered, .., lend).unwrap();
        assert_eq!(lent, [2]);
    });
}

#[test]
fn a_lifetime_counts_from_the_commit() {
    on_the_clock(SOME, |fixture, kind, clock| {
        let table: Counters = kind.open(&fixture.db, "counters");
        let mut tx =
            pending(&fixture.db, |tx| tx.incr(&table, &0, 1).and(tx.expire(&table, &0, secs(10))));
        assert_eq!(tx.deadline(&table, &0).unwrap(), Some(Clock::at(10)));
        clock.set(100);
        tx.commit().unwrap();
        assert_deadline(&fixture.db, &table, 0, Some(110));
    });
}

type Step = fn(&mut Transaction, &Counters) -> Result<()>;

#[test]
fn updates_in_one_transaction_leave_the_deadline_that_they_would_one_by_one() {
    let incr: Step = |tx, table| tx.incr(table, &0, 1);
    let put: Step = |tx, table| tx.put(table, &0, 5);
    let delete: Step = |tx, table| tx.delete(table, &0);
    let modify: Step = |tx, table| tx.modify(table, &0, |old| Some(old.unwrap_or(0) + 2));
    let expire: Step = |tx, table| tx.expire(table, &0, secs(20));
    let if_unset: Step = |tx, table| tx.expire_if_unset(table, &0, secs(30));
    let persist: Step = |tx, table| tx.persist(table, &0);
    let steps = [incr, put, delete, modify, expire, if_unset, persist];
    let starts: [Step; 3] =
        [delete, put, |tx, table| tx.put(table, &0, 7).and(tx.expire(table, &0, secs(10)))];
    on_the_clock(&[Store::Memory], |fixture, kind, _| {
        let db = &fixture.db;
        let table: Counters = kind.open(db, "counters");
        let look =
            |tx: &mut Transaction| (tx.get(&table, &0).unwrap(), tx.deadline(&table, &0).unwrap());
        let mut deadlines = BTreeSet::new();
        for (start, number) in
            starts.iter().flat_map(|start| (0..7 * 7 * 7).map(move |it| (start, it)))
        {
            let chosen = [number / 49, number / 7 % 7, number % 7].map(|place| steps[place]);
            commit(db, |tx| start(tx, &table));
            chosen.iter().for_each(|step| _ = commit(db, |tx| step(tx, &table)));
            let expected = look(&mut db.begin());
            commit(db, |tx| start(tx, &table));
            let mut tx = pending(db, |tx| chosen.iter().try_for_each(|step| step(tx, &table)));
            assert_eq!(look(&mut tx), expected, "inside {number}");
            tx.commit().unwrap();
            assert_eq!(look(&mut db.begin()), expected, "after {number}");
            deadlines.insert(expected.1);
        }
        assert!(
            deadlines
                .into_iter()
                .eq([None, Some(10), Some(20), Some(30)].map(|it| it.map(Clock::at)))
        );
    });
}

#[test]
fn put_and_delete_clear_a_deadline_and_other_updates_keep_it() {
    on_the_clock(SOME, |fixture, kind, _| {
        let db = &fixture.db;
        let table: Counters = kind.open(db, "counters");
        (0..5).for_each(|key| put_until(db, &table, key, 10));
        commit(db, |tx| {
            tx.put(&table, &0, 2).and(tx.delete(&table, &1)).and(tx.incr(&table, &1, 1))?;
            tx.incr(&table, &2, 1).and(tx.modify(&table, &3, |_| Some(9)))?;
            tx.expire_if_unset(&table, &4, secs(99))
        });
        for (key, second) in (0..).zip([None, None, Some(10), Some(10), Some(10)]) {
            assert_deadline(db, &table, key, second);
        }
    });
}

#[test]
fn a_renewal_undoes_neither_a_deletion_nor_an_expiry_and_conflicts_with_nothing() {
    on_the_clock(SOME, |fixture, kind, clock| {
        let db = &fixture.db;
        let table: Texts = kind.open(db, "texts");
        for (second, level) in [(10, Isolation::Causal), (20, Isolation::Serializable)] {
            for (key, lifetime) in [(0, 100), (1, 5), (2, 100)] {
                commit(db, |tx| {
                    tx.put(&table, &key, "old".into()).and(tx.expire(&table, &key, secs(lifetime)))
                });
            }
            let renewal = prepare(db, level, |tx| {
                (0..3).try_for_each(|key| tx.expire(&table, &key, secs(500)))
            });
            commit(db, |tx| tx.delete(&table, &0).and(tx.put(&table, &2, "new".into())));
            clock.set(second);
            renewal.commit().unwrap();
            assert_eq!(contents(db, &table), [(2, "new".to_owned())]);
            assert_eq!(db.snapshot().deadline(&table, &2).unwrap(), Some(Clock::at(second + 500)));
        }
    });
}

#[test]
fn a_deadline_update_is_a_write_for_others_only_if_it_changes_the_deadline() {
    on_the_clock(SOME, |fixture, kind, _| {
        let db = &fixture.db;
        let (table, elsewhere): (Counters, _) = (kind.open(db, "counters"), texts(db));
        put_until(db, &table, 0, 10);
        let (_, mut feed) = db.watch(&table).unwrap();
        let reads: [Step; 2] =
            [|tx, table| tx.get(table, &0).map(drop), |tx, table| tx.len(table).map(drop)];
        let spoils = |step: Step| {
            let write = |tx: &mut Transaction, key| tx.put(&elsewhere, &key, String::new());
            let readers = [0, 1].map(|it| {
                prepare(db, Isolation::Serializable, |tx| {
                    reads[it](tx, &table).and(write(tx, it as u64))
                })
            });
            commit(db, |tx| step(tx, &table));
            readers.map(is_refused)
        };
        assert_eq!(spoils(|tx, table| tx.expire_if_unset(table, &0, secs(5))), [false; 2]);
        assert_eq!(spoils(|tx, table| tx.expire_at(table, &0, Clock::at(10))), [false; 2]);
        assert_eq!(spoils(|tx, table| tx.expire(table, &1, secs(5))), [false; 2]);
        assert_eq!(feed.try_recv().unwrap(), None);
        assert_eq!(spoils(|tx, table| tx.persist(table, &0)), [true; 2]);
        assert_eq!(feed.recv().unwrap().changes, [(0, Some(1))]);
    });
}

#[test]
fn at_snapshot_isolation_a_renewal_guards_its_key() {
    on_the_clock(&[Store::Memory], |fixture, kind, _| {
        let table: Counters = kind.open(&fixture.db, "counters");
        let renewal = prepare(&fixture.db, Isolation::Snapshot, |tx| tx.persist(&table, &0));
        bump(&fixture.db, &table, 0);
        assert!(is_refused(renewal));
    });
}

#[test]
fn a_guarded_key_that_expires_before_the_commit_is_a_conflict() {
    for (second, conflicts) in [(9, false), (10, true)] {
        // With no sweeper, whose removal would be a conflict too.
        let clock = Clock::default();
        on_with(
            SOME,
            |builder| clock.drive(builder).unmaintained(),
            |db, _| {
                clock.set(0);
                let (table, elsewhere) = (ordered_counters(db), texts(db));
                put_until(db, &table, 5, 10);
                let serializable = |key, read: &dyn Fn(&mut Transaction) -> Result<()>| {
                    prepare(db, Isolation::Serializable, |tx| {
                        read(tx).and(tx.put(&elsewhere, &key, String::new()))
                    })
                };
                let outside =
                    serializable(0, &|tx| tx.range(&table, 6..).map(|rest| _ = rest.count()));
                let guarded = [
                    serializable(1, &|tx| tx.get(&table, &5).map(drop)),
                    serializable(2, &|tx| tx.range(&table, 3..8).map(|range| _ = range.count())),
                    serializable(3, &|tx| tx.iter(&table).map(drop)),
                    pending(db, |tx| tx.modify(&table, &5, |old| old)),
                ];
                clock.set(second);
                assert!(!is_refused(outside));
                for tx in guarded {
                    match tx.commit() {
                        Err(error @ Error::Conflict { .. }) => {
                            assert_eq!((conflicts, error.key()), (true, Some(5_u64)))
                        }
                        other => assert!(other.is_ok() && !conflicts),
                    }
                }
            },
        );
    }
}

#[test]
fn an_update_finds_an_overdue_key_absent_and_so_does_reopening() {
    let clock = Clock::default();
    on_with(
        Store::ALL,
        |builder| clock.drive(builder).unmaintained(),
        |db, fixture| {
            clock.set(0);
            let open = |db: &Database| (counters(db), db.table::<u64, Set<u64>>("sets").unwrap());
            let (table, sets) = open(db);
            put_until(db, &table, 0, 10);
            commit(db, |tx| tx.add(&sets, &0, 1).and(tx.expire(&sets, &0, secs(10))));
            commit(db, |tx| tx.add(&sets, &0, 2));
            let blind = pending(db, |tx| tx.incr(&table, &0, 100).and(tx.add(&sets, &0, 3)));
            clock.set(10);
            blind.commit().unwrap();
            // Replay must not need the clock.
            clock.set(0);
            let db = &fixture.reopen();
            let (table, sets) = open(db);
            assert_eq!(read(db, &table, &0), Some(100));
            assert!(read(db, &sets, &0).unwrap().iter().eq(&[3]));
            assert_deadline(db, &table, 0, None);
        },
    );
}

#[test]
fn the_data_type_is_not_asked_about_an_expiry_or_a_renewal() {
    let clock = Clock::default();
    on_with(
        SOME,
        |builder| clock.drive(builder).unmaintained(),
        |db, _| {
            clock.set(0);
            let sums = db.table::<Probe, Sum>("sums").unwrap();
            commit(db, |tx| tx.incr(&sums, &Probe(0), 1));
            let calls = record(|| {
                commit(db, |tx| tx.expire(&sums, &Probe(0), secs(10)));
                clock.set(10);
                db.collect_garbage();
            });
            assert_eq!(db.stats().keys, 0);
            assert!(calls.iter().all(|(call, _)| ![Call::Apply, Call::Check].contains(call)));
        },
    );
}

#[test]
fn deadlines_survive_reopening_checkpoints_and_backups() {
    on_the_clock_with_sweeper(Store::ALL, |fixture, kind, clock| {
        let open = |db: &Database| -> (Texts, Table<u64, Set<u64>>) {
            (kind.open(db, "texts"), kind.open(db, "sets"))
        };
        let (texts, sets) = open(&fixture.db);
        for key in 0..4 {
            commit(&fixture.db, |tx| {
                tx.put(&texts, &key, key.to_string()).and(tx.add(&sets, &key, 1))
            });
            for second in [5, 7, 10 + key] {
                commit(&fixture.db, |tx| tx.add(&sets, &key, second));
                let at = Clock::at(second);
                commit(&fixture.db, |tx| {
                    tx.expire_at(&texts, &key, at).and(tx.expire_at(&sets, &key, at))
                });
            }
        }
        commit(&fixture.db, |tx| tx.persist(&texts, &3).and(tx.persist(&sets, &3)));
        let check = |db: &Database, first: u64| {
            let ((texts, sets), snapshot) = (open(db), db.snapshot());
            assert_eq!(
                contents(db, &texts),
                Vec::from_iter((first..4).map(|key| (key, key.to_string())))
            );
            assert!(keys(contents(db, &sets)).into_iter().eq(first..4));
            for key in first..4 {
                let deadline = (key < 3).then(|| Clock::at(10 + key));
                assert_eq!(snapshot.deadline(&texts, &key).unwrap(), deadline);
                assert_eq!(snapshot.deadline(&sets, &key).unwrap(), deadline);
                assert!(snapshot.get(&sets, &key).unwrap().unwrap().iter().eq(&[
                    1,
                    5,
                    7,
                    10 + key
                ]));
            }
        };
        let copy = tempfile::tempdir().unwrap();
        fixture.db.backup(&copy).unwrap();
        // Once with the tables unopened, and once with them open.
        for is_open in [false, true] {
            let db =
                clock.drive(Database::builder()).retention(Retention::Latest).open(&copy).unwrap();
            if is_open {
                check(&db, 0);
            }
            bump(&db, &counters(&db), 0);
            db.checkpoint().unwrap();
        }
        check(&clock.drive(Database::builder()).open(&copy).unwrap(), 0);
        clock.set(10);
        let db = fixture.reopen();
        check(&db, 1);
        clock.set(12);
        eventually("loaded keys are removed", || db.stats().keys == 2);
        db.close().unwrap();
    });
}

#[test]
fn renewing_a_large_value_writes_only_its_deadline_and_a_checkpoint_keeps_the_last() {
    on_the_clock(&[Store::MapPeriodic], |fixture, kind, _| {
        const VALUE_BYTES: u64 = 100_000;
        let db = &fixture.db;
        let table: Texts = kind.open(db, "texts");
        commit(db, |tx| tx.put(&table, &0, "x".repeat(VALUE_BYTES as usize)));
        for round in 0..3 {
            (1..=1000)
                .for_each(|it| _ = commit(db, |tx| tx.expire(&table, &0, secs(1000 * round + it))));
            db.sync().unwrap();
            assert!(db.stats().journal_bytes < 10 * VALUE_BYTES);
            db.checkpoint().unwrap();
            assert!(db.stats().checkpoint_bytes < VALUE_BYTES + 2000);
        }
        let db = fixture.reopen();
        assert_eq!(db.snapshot().deadline(&texts(&db), &0).unwrap(), Some(Clock::at(3000)));
    });
}

#[test]
fn overdue_keys_are_removed_by_commits_that_a_feed_delivers() {
    const KEYS: u64 = 2500;
    on_the_clock_with_sweeper(SOME, |fixture, kind, clock| {
        let db = &fixture.db;
        let table: Counters = kind.open(db, "counters");
        commit(db, |tx| {
            (0..KEYS)
                .try_for_each(|key| tx.incr(&table, &key, 1).and(tx.expire(&table, &key, secs(10))))
        });
        commit(db, |tx| tx.expire(&table, &0, secs(11)));
        let (_, mut feed) = db.watch(&table).unwrap();
        clock.set(10);
        let mut removed = Vec::new();
        while (removed.len() as u64) < KEYS - 1 {
            removed.extend(feed.recv().unwrap().changes);
        }
        removed.sort_unstable();
        assert!(removed.into_iter().eq((1..KEYS).map(|key| (key, None))));
        assert_eq!(contents(db, &table), [(0, 1)]);
        eventually("they are counted", || table.approximate_len() == 1);
    });
}

#[test]
fn keys_that_share_a_hash_and_a_deadline_are_all_removed() {
    on_the_clock(&[Store::Memory], |fixture, kind, clock| {
        let sums = kind.open::<Probe, Sum>(&fixture.db, "sums");
        for (key, lifetime) in (Probe::COLLIDING..).map(Probe).zip([10, 10, 10, 5, 11]) {
            commit(&fixture.db, |tx| {
                tx.incr(&sums, &key, 1).and(tx.expire(&sums, &key, secs(lifetime)))
            });
        }
        clock.set(10);
        collect_down_to(&fixture.db, 1);
        assert_eq!(contents(&fixture.db, &sums), [(Probe(Probe::COLLIDING + 4), 1)]);
    });
}

#[test]
fn a_refused_commit_leaves_the_deadline_as_it_was() {
    on_the_clock_with_sweeper(SOME, |fixture, kind, clock| {
        let db = &fixture.db;
        let table: Counters = kind.open(db, "counters");
        put_until(db, &table, 0, 10);
        let doomed = pending(db, |tx| tx.persist(&table, &0).and(tx.incr_up_to(&table, &1, 1, 0)));
        assert_fails!(doomed.commit(), Error::Exceeded { .. });
        assert_deadline(db, &table, 0, Some(10));
        clock.set(10);
        eventually("it is removed", || db.stats().keys == 0);
    });
}

#[test]
fn a_deadline_that_has_passed_removes_the_key_and_one_beyond_reach_never_comes() {
    on_the_clock(SOME, |fixture, kind, clock| {
        let db = &fixture.db;
        let table: Counters = kind.open(db, "counters");
        (0..4).for_each(|key| _ = bump(db, &table, key));
        let mut tx = pending(db, |tx| {
            tx.expire(&table, &0, Duration::ZERO).and(tx.expire(&table, &1, Duration::MAX))?;
            tx.expire_at(&table, &2, std::time::UNIX_EPOCH - secs(1))?;
            tx.incr(&table, &3, 1).and(tx.expire_at(&table, &3, Clock::at(0)))
        });
        assert_eq!(entries(tx.iter(&table)), [(1, 1)]);
        tx.commit().unwrap();
        assert_eq!(db.stats().keys, 1);
        clock.set(1 << 32);
        assert_eq!(contents(db, &table), [(1, 1)]);
    });
}

#[test]
fn time_does_not_go_back_with_the_wall_clock() {
    let clock = Clock::default();
    on_with(
        SOME,
        |builder| clock.drive(builder).unmaintained(),
        |db, _| {
            let table = counters(db);
            clock.set(0);
            put_until(db, &table, 0, 10);
            for second in [10, 0] {
                clock.set(second);
                assert_eq!(read(db, &table, &0), None);
            }
        },
    );
}

#[test]
fn a_key_that_was_renewed_just_in_time_does_not_vanish_while_that_is_being_synced() {
    on_the_clock(Store::SYNCED, |fixture, kind, clock| {
        let db = &fixture.db;
        let table: Counters = kind.open(db, "counters");
        put_until(db, &table, 0, 10);
        clock.set(9);
        let renewal =
            Stalled::after_installing(db, pending(db, |tx| tx.expire(&table, &0, secs(10))));
        clock.set(11);
        thread::sleep(4 * CHANCE);
        assert_eq!(read(db, &table, &0), Some(1));
        renewal.resume().unwrap();
        db.collect_garbage();
        assert_deadline(db, &table, 0, Some(19));
    });
}

#[test]
fn deadlines_are_versioned_with_their_key() {
    let clock = Clock::default();
    let retaining = |builder: Builder| clock.drive(builder).retention(Retention::Everything);
    on_with(SOME, retaining, |db, fixture| {
        let table = counters(db);
        bump(db, &table, 0);
        let seconds = [Some(10), None, Some(30), Some(20)];
        let commits = seconds.map(|second| {
            commit(db, |tx| match second {
                Some(second) => tx.expire_at(&table, &0, Clock::at(second)),
                None => tx.persist(&table, &0),
            })
        });
        let db = &fixture.reopen();
        let deadline_after =
            |ct| db.snapshot_after(ct).unwrap().deadline(&counters(db), &0).unwrap();
        assert_eq!(commits.map(deadline_after), seconds.map(|it| it.map(Clock::at)));
    });
}

#[test]
fn each_open_snapshot_keeps_its_own_deadline_through_collection() {
    on_the_clock(Store::QUICK_MAPS, |fixture, kind, _| {
        let db = &fixture.db;
        let table: Counters = kind.open(db, "counters");
        bump(db, &table, 0);
        let renew = |second| {
            commit(db, |tx| tx.expire(&table, &0, secs(second)));
            (second % 50 == 0).then(|| (second, db.snapshot()))
        };
        let mut kept = Vec::from_iter((1..=300).filter_map(renew));
        while !kept.is_empty() {
            db.collect_garbage();
            for (second, snapshot) in &kept {
                assert_eq!(snapshot.deadline(&table, &0).unwrap(), Some(Clock::at(*second)));
            }
            kept.remove(kept.len() / 2);
        }
        collect_down_to(db, 1);
        assert_deadline(db, &table, 0, Some(300));
    });
}

#[test]
fn a_database_with_no_deadline_never_reads_the_wall_clock() {
    let no_clock = |builder: Builder| builder.wall_clock(|| panic!("the clock was read"));
    on_with(&SOME[1..], no_clock, |db, _| {
        bump(db, &counters(db), 0);
        db.collect_garbage();
        assert_eq!(read(db, &counters(db), &0), Some(1));
    });
}
