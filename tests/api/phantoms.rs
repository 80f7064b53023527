//! Predicate reads. PMP and G2 are named as in Hermitage, Martin Kleppmann's tests of isolation levels.
//! Each table of verdicts is in the order of `LEVELS`.

use anabranch::types::Counter;
use anabranch::{Database, Error, Isolation, OrderedTable, Result, Transaction};

use crate::support::probe::{Call, Probe, Stalled, Sum};
use crate::support::*;

type Rows = OrderedTable<u64, Counter>;
type Select = fn(&mut Transaction, &Rows) -> Vec<(u64, i64)>;

/// The two ways to read every row, which are checked differently at commit.
const SELECTS: [Select; 2] =
    [|tx, rows| entries(tx.iter(rows)), |tx, rows| entries(tx.range(rows, ..))];

fn keys_where(rows: Vec<(u64, i64)>, predicate: fn(i64) -> bool) -> Vec<u64> {
    rows.into_iter().filter(|(_, value)| predicate(*value)).map(|(key, _)| key).collect()
}

/// Runs `scenario` at each level on rows 1 = 10 and 2 = 20, and compares what it returns.
fn assert_verdicts(expected: [bool; 3], scenario: fn(&Database, &Rows, Isolation, Select) -> bool) {
    on_every_store(|db, _| {
        for (select, number) in SELECTS.into_iter().zip(0..) {
            let verdicts = LEVELS.map(|level| {
                let rows = db.ordered_table(&format!("{level:?} {number}")).unwrap();
                commit(db, |tx| tx.put(&rows, &1, 10).and(tx.put(&rows, &2, 20)));
                scenario(db, &rows, level, select)
            });
            assert_eq!(verdicts, expected, "with select {number}");
        }
    });
}

#[test]
fn pmp_a_predicate_matches_nothing_that_was_inserted_since_the_snapshot() {
    assert_verdicts([false; 3], |db, rows, level, select| {
        let mut tx = db.begin_with(level);
        assert!(keys_where(select(&mut tx, rows), |value| value == 30).is_empty());
        commit(db, |tx| tx.put(rows, &3, 30));
        assert!(keys_where(select(&mut tx, rows), |value| value % 3 == 0).is_empty());
        is_refused(tx)
    });
}

#[test]
fn pmp_a_deletion_by_a_predicate_that_no_longer_matches_is_refused_above_causal() {
    assert_verdicts([false, true, true], |db, rows, level, select| {
        let (mut raise, mut delete) = (db.begin_with(level), db.begin_with(level));
        for (key, value) in select(&mut raise, rows) {
            raise.put(rows, &key, value + 10).unwrap();
        }
        for key in keys_where(select(&mut delete, rows), |value| value == 20) {
            delete.delete(rows, &key).unwrap();
        }
        raise.commit().unwrap();
        assert_eq!(select(&mut delete, rows), [(1, 10)]);
        is_refused(delete)
    });
}

#[test]
fn g2_inserts_into_each_others_predicate_are_refused_only_when_serializable() {
    assert_verdicts([false, false, true], |db, rows, level, select| {
        let [first, second] = [(3, 30), (4, 42)].map(|(key, value)| {
            prepare(db, level, |tx| {
                assert!(keys_where(select(tx, rows), |value| value % 3 == 0).is_empty());
                tx.put(rows, &key, value)
            })
        });
        first.commit().unwrap();
        is_refused(second)
    });
}

#[test]
fn g2_a_cycle_through_a_reader_is_refused_only_when_serializable() {
    assert_verdicts([false, false, true], |db, rows, level, select| {
        let mut slow = db.begin_with(level);
        assert_eq!(select(&mut slow, rows).len(), 2);
        prepare(db, level, |tx| tx.incr(rows, &2, 5)).commit().unwrap();
        let mut reader = db.begin_with(level);
        assert!(select(&mut reader, rows).contains(&(2, 25)));
        reader.commit().unwrap();
        slow.put(rows, &1, 0).unwrap();
        is_refused(slow)
    });
}

#[test]
fn a_scan_conflicts_with_a_row_that_came_and_went_whichever_table_it_writes() {
    assert_verdicts([false, false, true], |db, rows, level, select| {
        let mut tx = prepare(db, level, |tx| tx.incr(&counters(db), &0, 1));
        select(&mut tx, rows);
        commit(db, |tx| tx.put(rows, &3, 30));
        commit(db, |tx| tx.delete(rows, &3));
        db.collect_garbage();
        is_refused(tx)
    });
}

#[test]
fn a_scan_does_not_conflict_with_a_refused_insert_or_with_another_table() {
    assert_verdicts([false; 3], |db, rows, level, select| {
        let mut tx = prepare(db, level, |tx| tx.put(rows, &5, 0));
        select(&mut tx, rows);
        let overflowing = pending(db, |tx| tx.put(rows, &3, 30).and(tx.incr(rows, &1, i64::MAX)));
        assert_fails!(overflowing.commit(), Error::Overflow { .. });
        bump(db, &counters(db), 3);
        is_refused(tx)
    });
}

#[test]
fn of_two_that_insert_into_each_others_empty_range_the_second_is_refused() {
    on(Store::LOCAL, |db, _| {
        let rows = ordered_counters(db);
        let [first, second, third] = [(0..10, 15), (10..20, 5), (10..20, 6)].map(|(range, key)| {
            prepare(db, Isolation::Serializable, |tx| {
                assert_eq!(entries(tx.range(&rows, range)), []);
                tx.incr(&rows, &key, 1)
            })
        });
        assert_eq!([is_refused(first), is_refused(second)], [false, true]);
        assert_fails!(third.commit_at(100), Error::Conflict { .. });
        assert_eq!(entries(db.snapshot().range(&rows, ..)), [(15, 1)]);
    });
}

#[test]
fn a_partly_read_range_conflicts_only_as_far_as_it_was_read() {
    on_every_store(|db, _| {
        let rows = ordered_counters(db);
        commit(db, |tx| [10, 20, 30].iter().try_for_each(|key| tx.incr(&rows, key, 1)));
        let refusals = [5, 10, 11, 20, 29, 30, 35].map(|key| {
            let tx = prepare(db, Isolation::Serializable, |tx| {
                let mut scan = tx.range(&rows, 10..=30)?;
                assert_eq!(
                    [scan.next(), scan.next_back()].map(|it| it.unwrap().unwrap().0),
                    [10, 30]
                );
                tx.incr(&rows, &100, 1)
            });
            bump(db, &rows, key);
            is_refused(tx)
        });
        assert_eq!(refusals, [false, true, false, false, false, true, false]);
    });
}

#[test]
fn a_scanner_is_refused_for_an_insert_that_is_still_being_installed() {
    on(Store::LOCAL, |db, _| {
        let (sums, elsewhere) = (db.ordered_table::<Probe, Sum>("sums").unwrap(), counters(db));
        let scanner = prepare(db, Isolation::Serializable, |tx| {
            assert!(tx.range(&sums, ..)?.next().is_none());
            tx.incr(&elsewhere, &0, 1)
        });
        let insert = pending(db, |tx| tx.incr(&sums, &Probe(0), 1));
        std::thread::scope(|scope| {
            let stalled = Stalled::at(Call::Apply, 0, insert).unwrap();
            let scanner = scope.spawn(|| is_refused(scanner));
            std::thread::sleep(CHANCE);
            stalled.resume().unwrap();
            assert!(scanner.join().unwrap());
        });
    });
}

#[test]
fn racing_bookers_never_exceed_a_ranges_capacity() {
    const ROOMS: u64 = 40;
    const SEATS: usize = 3;
    on_every_store(|db, _| {
        let seats = ordered_counters(db);
        let book = |tx: &mut Transaction, room: u64, guest: u64| -> Result<()> {
            let range = room * 100..(room + 1) * 100;
            let taken = match guest {
                0 => entries(tx.iter(&seats)).iter().filter(|(key, _)| range.contains(key)).count(),
                _ => tx.range(&seats, range.clone())?.count(),
            };
            if taken < SEATS { tx.incr(&seats, &(range.start + guest), 1) } else { Ok(()) }
        };
        in_parallel(8, |guest| {
            for room in 0..ROOMS {
                let book_slowly =
                    |tx: &mut _| book(tx, room, guest).map(|()| std::thread::yield_now());
                db.transact(Isolation::Serializable, book_slowly).unwrap();
            }
        });
        let rooms = contents(db, &seats).into_iter().map(|(key, _)| key / 100);
        assert!(rooms.eq((0..ROOMS).flat_map(|room| [room; SEATS])));
    });
}
