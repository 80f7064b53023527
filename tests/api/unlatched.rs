//! What a commit keeps outside its latches: dropping values, reading files and encoding.
//!
//! From inside the user's code, these tests commit to the same key. That would yield if its latch
//! were held, and never return if its shard or leaf were.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use anabranch::types::Register;
use anabranch::{Builder, Database, Error, Table, Transaction};

use crate::support::probe::{Call, Probe, Sum, observing};
use crate::support::*;

const KEY: Probe = Probe(0);
/// Probes from this one up are values.
const VALUES: u64 = 1000;

type Latest = Table<Probe, Register<Probe>>;

/// Commits `tx` in one poll, and gives `None` if it had to yield. The store must not wait for syncs.
fn commit_unless_latched(tx: Transaction) -> Option<anabranch::Result<()>> {
    match poll_once(pin!(tx.commit_async())) {
        Poll::Ready(outcome) => Some(outcome.map(drop)),
        Poll::Pending => None,
    }
}

/// Updates a table that is newer than the others, so that `tx` is refused after they are installed.
fn doom(db: &Database, tx: &mut Transaction) -> anabranch::Result<()> {
    let last = counters(db);
    tx.put(&last, &0, i64::MAX).and(tx.incr(&last, &0, 1))
}

/// Runs `work`, and counts its calls of this kind: those with the key free, and those with it latched.
fn count_free_and_latched(
    db: &Database,
    table: &Latest,
    is_counted: fn(Call, Option<u64>) -> bool,
    work: impl FnOnce(),
) -> [u64; 2] {
    let (db, table, counts) = (db.clone(), table.clone(), Rc::new(Cell::new([0; 2])));
    let noted = Rc::clone(&counts);
    let observer = move |call, number| {
        if is_counted(call, number) {
            let tx = pending(&db, |tx| tx.delete(&table, &KEY).and(doom(&db, tx)));
            let is_latched = commit_unless_latched(tx).map(Result::unwrap_err).is_none();
            if !is_latched {
                db.snapshot().get(&table, &KEY).unwrap();
            }
            let mut counts = noted.get();
            counts[usize::from(is_latched)] += 1;
            noted.set(counts);
        }
    };
    observing(observer, work);
    counts.get()
}

fn is_drop_of_value(call: Call, number: Option<u64>) -> bool {
    call == Call::Drop && number >= Some(VALUES)
}

type Dropper = fn(&Database, &Latest);

/// Each way in which the database comes to drop a value.
const DROPPERS: [(&str, Dropper); 4] = [
    ("overwriting", |db, table| {
        (0..100).for_each(|n| _ = commit(db, |tx| tx.put(table, &KEY, Probe(VALUES + n))));
    }),
    ("deleting", |db, table| {
        commit(db, |tx| tx.put(table, &KEY, Probe(VALUES)));
        commit(db, |tx| tx.delete(table, &KEY));
    }),
    ("a conflict", |db, table| {
        let loser = pending(db, |tx| tx.put(table, &KEY, Probe(VALUES)));
        commit(db, |tx| tx.put(table, &KEY, Probe(VALUES)));
        assert!(is_refused(loser));
    }),
    ("taking back", |db, table| {
        let doomed = pending(db, |tx| tx.put(table, &KEY, Probe(VALUES)).and(doom(db, tx)));
        assert_fails!(doomed.commit(), Error::Overflow { .. });
    }),
];

#[test]
fn a_value_is_dropped_with_nothing_held_so_its_drop_may_use_the_table() {
    for (kind, is_watched) in Kind::BOTH.into_iter().flat_map(|kind| [(kind, false), (kind, true)])
    {
        on_with(
            Store::UNSYNCED,
            |builder: Builder| builder.feed_capacity(10),
            |db, _| {
                let table: Latest = kind.open(db, "latest");
                for (how, dropper) in DROPPERS {
                    let _unread = is_watched.then(|| db.watch(&table).unwrap().1);
                    // The database's own thread may collect first, and its drops are not observed.
                    eventually(&format!("{how} has dropped a value"), || {
                        let [free, latched] =
                            count_free_and_latched(db, &table, is_drop_of_value, || {
                                dropper(db, &table);
                                db.collect_garbage();
                            });
                        assert_eq!(latched, 0, "{how}, in a {kind:?} table");
                        free > 0
                    });
                }
            },
        );
    }
}

#[test]
fn the_copy_that_checking_decodes_under_a_latch_is_dropped_after_it() {
    on_both_kinds(&[Store::MapPeriodic], |db, kind| {
        let table: Latest = kind.open(db, "latest");
        let [checks, drops] = [|call, _| call == Call::Deserialize, |call, _| call == Call::Drop]
            .map(|is_counted: fn(Call, Option<u64>) -> bool| {
                let tx = pending(db, |tx| tx.put(&table, &KEY, Probe(VALUES)));
                count_free_and_latched(db, &table, is_counted, || _ = tx.commit().unwrap())
            });
        assert!(checks[1] > 0, "the key was not checked under its latch");
        assert!(drops[0] > 0 && drops[1] == 0, "{drops:?}");
    });
}

#[test]
fn an_assigned_value_is_encoded_before_its_key_is_latched() {
    on_both_kinds(&[Store::MapPeriodic, Store::JournalUncached], |db, kind| {
        let table: Latest = kind.open(db, "latest");
        let is_encoding = |call, number| call == Call::Serialize && number >= Some(VALUES);
        let [free, latched] = count_free_and_latched(db, &table, is_encoding, || {
            (0..3).for_each(|n| _ = commit(db, |tx| tx.put(&table, &KEY, Probe(VALUES + n))));
        });
        assert!(
            free >= 3 && latched == 0,
            "{free} with the key free and {latched} with it latched"
        );
    });
}

#[test]
fn with_no_cache_a_commit_decodes_outside_its_latch_and_wins_though_the_key_changes_each_time() {
    const MOST_FETCHES: u64 = 3;
    on_both_kinds(&[Store::JournalUncached], |db, kind| {
        let sums = kind.open::<Probe, Sum>(db, "sums");
        commit(db, |tx| tx.incr(&sums, &KEY, VALUES.cast_signed()));
        let mut total = VALUES;
        for is_async in [false, true] {
            // So that the state has to come from the file.
            db.sync().unwrap();
            let overtakings = Rc::new(Cell::new(0));
            let (rival_db, rival_sums, noted) = (db.clone(), sums.clone(), Rc::clone(&overtakings));
            let mut has_merged = false;
            let overtake = move |call, _| {
                // What is decoded after the merge is the new state, to check that it reads back.
                has_merged |= call == Call::Apply;
                if call == Call::Deserialize && !has_merged {
                    let rival = pending(&rival_db, |tx| tx.incr(&rival_sums, &KEY, 1));
                    commit_unless_latched(rival).expect("the key is latched").unwrap();
                    rival_db.sync().unwrap();
                    noted.set(noted.get() + 1);
                    assert!(noted.get() <= MOST_FETCHES, "the commit starves");
                }
            };
            let tx = pending(db, |tx| tx.incr(&sums, &KEY, 100));
            let commit =
                || if is_async { pollster::block_on(tx.commit_async()) } else { tx.commit() };
            observing(overtake, commit).unwrap();
            assert!(overtakings.get() > 0);
            total += 100 + overtakings.get();
            assert_eq!(read(db, &sums, &KEY), Some(total));
        }
    });
}
