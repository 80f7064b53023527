//! The updates that are safe at every level, and the keys that refusals name.

use anabranch::types::{Balance, Counter};
use anabranch::{Database, Error, Isolation, Limit, OrderedTable, Transaction};

use crate::support::probe::{Call, Probe, Sum, record};
use crate::support::*;

const SOME: &[Store] = &[Store::Replica, Store::Memory, Store::JournalUncached];

#[test]
fn write_loses_no_update_and_lets_blind_increments_through() {
    on_both_kinds(Store::UNSYNCED, |db, kind| {
        let table: Counters = kind.open(db, "counters");
        let add_one = |tx: &mut Transaction| {
            let seen = tx.get(&table, &0)?.unwrap_or(0);
            std::thread::yield_now();
            tx.put(&table, &0, seen + 1)
        };
        in_parallel(4, |_| (0..25).for_each(|_| db.write(add_one).unwrap()));
        in_parallel(4, |_| {
            (0..25).for_each(|_| pollster::block_on(db.write_async(add_one)).unwrap())
        });
        let conflicts = db.stats().refusals.conflict;
        in_parallel(4, |_| (0..25).for_each(|_| db.write(|tx| tx.incr(&table, &0, 1)).unwrap()));
        assert_eq!((read(db, &table, &0), db.stats().refusals.conflict), (Some(300), conflicts));
    });
}

#[test]
fn insert_refuses_a_key_that_is_present_and_guards_one_that_is_not() {
    on_both_kinds(SOME, |db, kind| {
        let table: Counters = kind.open(db, "counters");
        for (key, level) in (0..).zip(LEVELS) {
            let [mut first, second] =
                [1, 2].map(|value| prepare(db, level, |tx| tx.insert(&table, &key, value)));
            assert_fails!(first.insert(&table, &key, 3), Error::Exists { .. });
            first.commit().unwrap();
            assert!(is_refused(second));

            let mut tx = db.begin_with(level);
            assert_eq!(tx.insert(&table, &key, 4).unwrap_err().key(), Some(key));
            assert_eq!(tx.get(&table, &key).unwrap(), Some(1));
            tx.delete(&table, &key).and(tx.insert(&table, &key, 5)).unwrap();
            tx.commit().unwrap();
            assert_eq!(read(db, &table, &key), Some(5));
        }
    });
}

#[test]
fn modify_changes_creates_and_deletes_and_conflicts_even_with_an_increment() {
    on_both_kinds(SOME, |db, kind| {
        let table: Counters = kind.open(db, "counters");
        for level in LEVELS {
            for (old, new) in [(None, Some(1)), (Some(1), Some(2)), (Some(2), None), (None, None)] {
                let change = |seen| {
                    assert_eq!(seen, old);
                    new
                };
                prepare(db, level, |tx| tx.modify(&table, &0, change)).commit().unwrap();
                assert_eq!(read(db, &table, &0), new);
            }
            let late = prepare(db, level, |tx| tx.modify(&table, &1, |_| Some(0)));
            bump(db, &table, 1);
            assert!(is_refused(late));
        }
    });
}

#[test]
fn racing_increments_up_to_a_limit_admit_exactly_that_many_with_no_conflict() {
    on_both_kinds(Store::ALL, |db, kind| {
        let table: Counters = kind.open(db, "counters");
        let admit = |_: &u64| match db.write(|tx| tx.incr_up_to(&table, &0, 1, 50)) {
            Err(Error::Exceeded { limit: 50, .. }) => false,
            admitted => admitted.map(|()| true).unwrap(),
        };
        assert_eq!(in_parallel(8, |_| (0..10).filter(admit).count()).iter().sum::<usize>(), 50);
        let refusals = db.stats().refusals;
        assert_eq!((read(db, &table, &0), refusals.exceeded, refusals.conflict), (Some(50), 30, 0));
    });
}

#[test]
fn only_a_rise_to_above_the_lowest_limit_is_an_excess() {
    on(SOME, |db, _| {
        let table = counters(db);
        let is_exceeded = |steps: &[(i64, i64)]| {
            commit(db, |tx| tx.put(&table, &0, 10));
            let step = |tx: &mut Transaction| {
                steps.iter().try_for_each(|it| tx.incr_up_to(&table, &0, it.0, it.1))
            };
            matches!(db.write(step), Err(Error::Exceeded { .. }))
        };
        assert!(!is_exceeded(&[(1, 11)]) && is_exceeded(&[(2, 11)]));
        assert!(!is_exceeded(&[(-1, 5)]) && !is_exceeded(&[(0, 5)]));
        assert!(!is_exceeded(&[(9, 12), (-8, 12)]));
        assert!(is_exceeded(&[(1, 11), (1, 99)]) && is_exceeded(&[(1, 99), (1, 11)]));
        assert_eq!(read(db, &table, &0), Some(10));
    });
}

#[test]
fn an_overflow_is_reported_before_an_overdraft_and_that_before_an_excess() {
    on(SOME, |db, _| {
        let tables = ["first", "second"].map(|name| db.table::<String, Balance>(name).unwrap());
        for (one, other) in
            [(0, 0), (0, 1), (1, 0)].map(|(one, other)| (&tables[one], &tables[other]))
        {
            let excess = |tx: &mut Transaction| tx.incr_up_to(one, "excess", 1, 0);
            let overdraft = |tx: &mut Transaction| tx.incr(other, "overdraft", -1);
            let overflow = |tx: &mut Transaction| {
                tx.put(one, "overflow", i64::MAX).and(tx.incr(one, "overflow", 1))
            };
            let refused =
                |outcome: anabranch::Result<()>| outcome.unwrap_err().key::<String>().unwrap();
            assert_eq!(refused(db.write(excess)), "excess");
            assert_eq!(refused(db.write(|tx| excess(tx).and(overdraft(tx)))), "overdraft");
            assert_eq!(refused(db.write(|tx| overdraft(tx).and(excess(tx)))), "overdraft");
            assert_eq!(
                refused(db.write(|tx| excess(tx).and(overdraft(tx)).and(overflow(tx)))),
                "overflow"
            );
        }
    });
}

#[test]
fn a_refusal_gives_its_key_and_never_shows_it() {
    on(SOME, |db, _| {
        let table = db.ordered_table::<String, Balance>("stock").unwrap();
        let key = prepare(db, Isolation::Snapshot, |tx| tx.incr(&table, "secret", 1));
        let phantom = prepare(db, Isolation::Serializable, |tx| {
            tx.delete_range(&table, ..).and(tx.incr(&table, "other", 1))
        });
        commit(db, |tx| tx.put(&table, "secret", i64::MAX));
        let errors = [
            key.commit().unwrap_err(),
            phantom.commit().unwrap_err(),
            db.write(|tx| tx.insert(&table, "secret", 1)).unwrap_err(),
            db.write(|tx| tx.put(&table, "secret", -1)).unwrap_err(),
            db.write(|tx| tx.incr(&table, "secret", 1).and(tx.get(&table, "secret"))).unwrap_err(),
        ];
        for error in errors {
            assert_eq!(
                (error.key::<String>().as_deref(), error.key::<u64>()),
                (Some("secret"), None)
            );
            assert!(!format!("{error} {error:?}").contains("secret"));
        }
    });
}

fn filled(db: &Database, keys: u64) -> OrderedTable<u64, Counter> {
    let table = ordered_counters(db);
    commit(db, |tx| (0..keys).try_for_each(|key| tx.put(&table, &key, key.cast_signed())));
    table
}

#[test]
fn no_two_transactions_pop_the_same_entry_at_any_level() {
    const JOBS: u64 = 200;
    on(Store::UNSYNCED, |db, _| {
        for level in LEVELS {
            let table = filled(db, JOBS);
            let [first, second] = [(); 2].map(|()| prepare(db, level, |tx| tx.pop_last(&table)));
            assert_eq!([first, second].map(is_refused), [false, true]);
            let work = |worker| {
                let pop = |tx: &mut Transaction| {
                    if worker % 2 == 0 { tx.pop_first(&table) } else { tx.pop_last(&table) }
                };
                Vec::from_iter(std::iter::from_fn(|| db.transact(level, pop).unwrap()))
            };
            let mut done = in_parallel(4, work).concat();
            done.sort_unstable();
            assert!(done.into_iter().eq((0..JOBS - 1).zip(0..)));
        }
    });
}

#[test]
fn delete_range_and_clear_take_what_the_transaction_sees() {
    on(SOME, |db, _| {
        let table = filled(db, 300);
        let mut tx = pending(db, |tx| {
            tx.delete(&table, &10).and(tx.incr(&table, &1000, 1)).and(tx.incr(&table, &11, 1))
        });
        bump(db, &table, 500);
        assert_eq!(tx.delete_range(&table, 5..200).unwrap(), 194);
        assert_eq!(tx.delete_range(&table, 5..=200).unwrap(), 1);
        assert_eq!(tx.len(&table).unwrap(), 105);
        assert_eq!(
            [4, 5, 500, 1000].map(|key| tx.contains_key(&table, &key).unwrap()),
            [true, false, false, true]
        );
        assert_eq!((tx.clear(&table).unwrap(), tx.clear(&table).unwrap()), (105, 0));
        tx.commit().unwrap();
        assert_eq!(contents(db, &table), [(500, 1)]);
    });
}

#[test]
fn delete_range_and_clear_guard_as_a_scan_does() {
    on(SOME, |db, _| {
        let table = filled(db, 3);
        for (key, range_conflicts) in [(20, false), (7, true)] {
            let range = prepare(db, Isolation::Serializable, |tx| tx.delete_range(&table, ..10));
            let all = prepare(db, Isolation::Serializable, |tx| tx.clear(&table));
            bump(db, &table, key);
            assert_eq!([all, range].map(is_refused), [true, range_conflicts]);
            bump(db, &table, 0);
        }
    });
}

#[test]
fn counting_and_deleting_keys_reads_no_value() {
    on_both_kinds(SOME, |db, kind| {
        const VALUE: u64 = 777;
        let sums = kind.open::<Probe, Sum>(db, "sums");
        commit(db, |tx| {
            (0..100).try_for_each(|key| tx.incr(&sums, &Probe(key), VALUE.cast_signed()))
        });
        let counting = record(|| {
            assert_eq!((db.snapshot().len(&sums).unwrap(), sums.approximate_len()), (100, 100));
            assert!(db.snapshot().contains_key(&sums, &Probe(0)).unwrap());
        });
        assert!(counting.iter().all(|(call, number)| *call != Call::Deserialize
            && (*call != Call::Clone || (kind == Kind::Ordered && *number < Some(100)))));
        let deleting = record(|| {
            assert_eq!(db.begin().clear(&sums).unwrap(), 100);
            assert_eq!(
                db.begin()
                    .delete_range(&db.ordered_table::<Probe, Sum>("sums").unwrap(), Probe(40)..)
                    .unwrap(),
                60
            );
        });
        assert!(
            deleting
                .iter()
                .all(|(call, number)| *call != Call::Deserialize && *number != Some(VALUE))
        );
    });
}

#[test]
fn a_range_with_more_keys_than_the_transaction_has_room_for_is_left_alone() {
    on(&[Store::Memory], |db, _| {
        let table = filled(db, 10);
        let mut tx = db.begin_with(Isolation::Serializable);
        tx.get(&table, &0).unwrap();
        // Each scan takes the room of a key, the two deletions below included.
        (0..Limit::TransactionKeys.max() - 10).for_each(|_| drop(tx.iter(&table).unwrap()));
        assert_fails!(
            tx.delete_range(&table, ..),
            Error::TooLarge { limit: Limit::TransactionKeys, .. }
        );
        assert_eq!(tx.delete_range(&table, ..8).unwrap(), 8);
        tx.commit().unwrap();
        assert_eq!(keys(contents(db, &table)), [8, 9]);
    });
}

#[test]
fn the_approximate_length_follows_commits_and_reopening() {
    on_both_kinds(Store::ALL, |db, kind| {
        let table: Counters = kind.open(db, "counters");
        in_parallel(4, |thread| (0..5).for_each(|key| _ = bump(db, &table, 4 * thread + key)));
        commit(db, |tx| tx.delete(&table, &0).and(tx.delete(&table, &99)));
        assert_fails!(
            db.write(|tx| tx.incr(&table, &98, 1).and(tx.incr_up_to(&table, &99, 1, 0))),
            Error::Exceeded { .. }
        );
        assert_eq!(table.approximate_len(), 16);
    });
    on(Store::ON_DISK, |db, fixture| {
        filled(db, 7);
        assert_eq!(counters(&fixture.reopen()).approximate_len(), 7);
    });
}

type Triples = OrderedTable<(String, u8, String), Counter>;

#[test]
fn a_tuple_prefix_gives_exactly_the_keys_with_those_leading_fields() {
    const NAMES: [&str; 5] = ["", "a", "a\0", "ab", "\u{10ffff}"];
    on(SOME, |db, _| {
        let table: Triples = db.ordered_table("triples").unwrap();
        let mut rng = fastrand::Rng::with_seed(7);
        let mut scribble = |tx: &mut Transaction, writes| {
            for _ in 0..writes {
                let key =
                    (NAMES[rng.usize(..5)].to_owned(), rng.u8(..3) * 127, rng.u8(..60).to_string());
                if rng.u8(..3) == 0 { tx.delete(&table, &key) } else { tx.incr(&table, &key, 1) }
                    .unwrap();
            }
        };
        for writes in [0, 3, 30, 600, 30] {
            let mut tx = db.begin_with(Isolation::Serializable);
            scribble(&mut tx, writes);
            let all = entries(tx.range(&table, ..));
            let having = |has: &dyn Fn(&(String, u8, String)) -> bool| {
                Vec::from_iter(all.iter().filter(|it| has(&it.0)).cloned())
            };
            for name in NAMES.into_iter().chain(["aa"]) {
                assert_eq!(
                    entries(tx.tuple_prefix(&table, (name.to_owned(),))),
                    having(&|key| key.0 == name)
                );
                for number in [0, 1, 127, 254] {
                    let mut found = entries(
                        tx.tuple_prefix(&table, (name.to_owned(), number)).map(Iterator::rev),
                    );
                    found.reverse();
                    assert_eq!(found, having(&|key| key.0 == name && key.1 == number));
                }
            }
            tx.commit().unwrap();
            assert_eq!(
                entries(db.snapshot().tuple_prefix(&table, ("a".to_owned(),))),
                having(&|key| key.0 == "a")
            );
        }
    });
}

#[test]
fn a_tuple_prefix_guards_exactly_what_was_gone_through() {
    on(SOME, |db, _| {
        let (table, elsewhere): (Triples, _) = (db.ordered_table("triples").unwrap(), texts(db));
        let key = |name: &str, number| (name.to_owned(), number, String::new());
        commit(db, |tx| tx.incr(&table, &key("b", 5), 1).and(tx.incr(&table, &key("b", 7), 1)));
        let conflicts = |name: &str, entries, written| {
            let scanner = prepare(db, Isolation::Serializable, |tx| {
                tx.tuple_prefix(&table, (name.to_owned(),))?.take(entries).for_each(drop);
                tx.put(&elsewhere, &0, String::new())
            });
            commit(db, |tx| tx.delete(&table, &written));
            is_refused(scanner)
        };
        assert!(conflicts("b", 9, key("b", 0)) && conflicts("b", 9, key("b", 255)));
        assert!(!conflicts("b", 9, key("a", 255)) && !conflicts("b", 9, key("b\0", 0)));
        assert!(conflicts("b", 1, key("b", 1)) && !conflicts("b", 1, key("b", 6)));
        assert!(conflicts("c", 9, key("c", 1)) && !conflicts("d", 9, key("e", 1)));
    });
}
