//! Keys, values and merges whose code panics, fails or hashes badly.

use std::cell::Cell;
use std::rc::Rc;
use std::thread;

use anabranch::types::{Register, Set};
use anabranch::{Database, Error, Feed, Isolation, OrderedTable, Table, Transaction};

use crate::support::probe::{Action, Call, Probe, Sum, observing, panic_quietly, sums, with_trap};
use crate::support::*;

/// Tables that one commit changes in every way that runs the user's code.
struct Ledger {
    db: Database,
    /// The number of successful commits. It is first, so it is installed before any trap springs.
    rounds: Counters,
    sums: OrderedTable<Probe, Sum>,
    /// The same as `sums`, in shards.
    plain_sums: Table<Probe, Sum>,
    latest: Table<Probe, Register<Probe>>,
    log: Table<Probe, Set<Probe>>,
}

/// Each round replaces this many keys of `sums` with new ones. They collide, so that the one shard
/// has to compare them and to grow.
const KEYS_PER_ROUND: u64 = 4;

fn keys_of(round: u64) -> impl Iterator<Item = Probe> {
    (0..KEYS_PER_ROUND).map(move |key| Probe(Probe::COLLIDING + round * KEYS_PER_ROUND + key))
}

impl Ledger {
    fn open(db: &Database) -> Self {
        Self {
            db: db.clone(),
            rounds: counters(db),
            sums: db.ordered_table("sums").unwrap(),
            plain_sums: db.table("plain sums").unwrap(),
            latest: db.table("latest").unwrap(),
            log: db.table("log").unwrap(),
        }
    }

    fn next_round(&self) -> Transaction {
        prepare(&self.db, Isolation::Serializable, |tx| {
            let round = tx.get(&self.rounds, &0)?.unwrap_or(0).cast_unsigned() + 1;
            tx.incr(&self.rounds, &0, 1)?;
            for (key, _) in entries(tx.range(&self.sums, Probe(1)..)) {
                tx.delete(&self.sums, &key).and(tx.delete(&self.plain_sums, &key))?;
            }
            for key in keys_of(round).chain([Probe(0)]) {
                tx.incr(&self.sums, &key, 1).and(tx.incr(&self.plain_sums, &key, 1))?;
            }
            tx.put(&self.latest, &Probe(0), Probe(round))?;
            tx.remove(&self.log, &Probe(0), Probe(round - 1))?;
            tx.add(&self.log, &Probe(0), Probe(round))
        })
    }

    #[track_caller]
    fn assert_shows_exactly(&self, rounds: u64) {
        let db = &self.db;
        let new_keys = keys_of(rounds).map(|key| (key, 1));
        let sums: Vec<_> = [(Probe(0), rounds)].into_iter().chain(new_keys).collect();
        assert_eq!(read(db, &self.rounds, &0), Some(rounds.cast_signed()));
        assert_eq!(entries(db.snapshot().range(&self.sums, ..)), sums);
        assert_eq!(contents(db, &self.sums), sums);
        assert_eq!(contents(db, &self.plain_sums), sums);
        assert_eq!(read(db, &self.latest, &Probe(0)), Some(Probe(rounds)));
        assert!(read(db, &self.log, &Probe(0)).unwrap().iter().eq([&Probe(rounds)]));
        assert_eq!(db.stats().keys, 5 + 2 * KEYS_PER_ROUND);
    }
}

fn count_delivered(feed: &mut Feed<Probe, Sum>) -> u64 {
    std::iter::from_fn(|| feed.try_recv().unwrap()).count() as u64
}

/// Springs the trap at the first such call of a commit, then at the second, until a commit gets through.
fn assert_no_call_tears_a_commit(stores: &[Store], call: Call, action: fn() -> Action) {
    on(stores, |db, fixture| {
        let ledger = Ledger::open(db);
        let (_, mut feed) = db.watch(&ledger.sums).unwrap();
        // Holding every key back from collection makes the shard grow during the commits.
        let oldest = db.begin();
        ledger.next_round().commit().unwrap();
        let (mut rounds, mut failures) = (1, 0);
        for _sweep in 0..3 {
            for calls_to_pass in 0.. {
                let tx = ledger.next_round();
                let (outcome, was_sprung) =
                    with_trap(call, calls_to_pass, action(), || tx.commit());
                match (outcome, action()) {
                    (Some(Ok(_)), _) => rounds += 1,
                    (None, Action::Panic) => failures += 1,
                    (Some(Err(error)), Action::Fail) if is_error_of(call, &error) => failures += 1,
                    (other, _) => panic!("call {calls_to_pass} gave {other:?}"),
                }
                ledger.assert_shows_exactly(rounds);
                if !was_sprung {
                    break;
                }
            }
        }
        assert!(failures > 0, "no commit made such a call");
        db.sync().unwrap();
        assert_eq!(count_delivered(&mut feed), rounds);
        drop(oldest);
        if Store::COLLECTING.contains(&fixture.store) {
            collect_down_to(db, db.stats().keys);
        }
        Ledger::open(&fixture.reopen()).assert_shows_exactly(rounds);
    });
}

fn is_error_of(call: Call, error: &Error) -> bool {
    let is_right_kind = match call {
        Call::Serialize => matches!(error, Error::Encode { .. }),
        Call::Deserialize => matches!(error, Error::Decode { .. }),
        _ => matches!(error, Error::Rejected { .. }),
    };
    is_right_kind && error.to_string().contains("the trap was sprung")
}

#[test]
fn a_panic_in_any_hash_of_a_commit_changes_nothing() {
    assert_no_call_tears_a_commit(Store::LOCAL, Call::Hash, || Action::Panic);
}

#[test]
fn a_panic_in_any_eq_of_a_commit_changes_nothing() {
    assert_no_call_tears_a_commit(Store::ALL, Call::Eq, || Action::Panic);
}

#[test]
fn a_panic_in_any_ord_of_a_commit_changes_nothing() {
    assert_no_call_tears_a_commit(Store::ALL, Call::Ord, || Action::Panic);
}

#[test]
fn a_panic_in_any_clone_of_a_commit_changes_nothing() {
    assert_no_call_tears_a_commit(Store::LOCAL, Call::Clone, || Action::Panic);
}

#[test]
fn a_panic_or_error_in_any_serialize_of_a_commit_changes_nothing() {
    assert_no_call_tears_a_commit(Store::ON_DISK, Call::Serialize, || Action::Panic);
    assert_no_call_tears_a_commit(Store::ON_DISK, Call::Serialize, || Action::Fail);
}

#[test]
fn a_panic_or_error_in_any_deserialize_of_a_commit_changes_nothing() {
    assert_no_call_tears_a_commit(&[Store::JournalUncached], Call::Deserialize, || Action::Panic);
    assert_no_call_tears_a_commit(&[Store::JournalUncached], Call::Deserialize, || Action::Fail);
}

#[test]
fn a_panic_or_refusal_in_any_merge_of_a_commit_changes_nothing() {
    for call in [Call::Apply, Call::Check] {
        assert_no_call_tears_a_commit(Store::LOCAL, call, || Action::Panic);
        assert_no_call_tears_a_commit(Store::LOCAL, call, || Action::Fail);
    }
}

#[test]
fn a_panic_while_a_leaf_is_split_changes_nothing() {
    on(Store::UNSYNCED, |db, _| {
        for call in [Call::Ord, Call::Clone] {
            let table = db.ordered_table::<Probe, Sum>(&format!("{call:?}")).unwrap();
            let mut failures = 0;
            for key in 0..140 {
                // A leaf can split only when it has grown to about 64 keys.
                for calls_to_pass in if key % 56 < 12 { 0 } else { 1000 }.. {
                    let tx = pending(db, |tx| tx.incr(&table, &Probe(key), 1));
                    if with_trap(call, calls_to_pass, Action::Panic, || tx.commit()).0.is_some() {
                        break;
                    }
                    failures += 1;
                    assert_eq!(read(db, &table, &Probe(key)), None);
                }
            }
            assert!(failures > 0, "no commit called {call:?}");
            let expected = (0..140).map(|key| (Probe(key), 1));
            assert!(entries(db.snapshot().range(&table, ..)).into_iter().eq(expected));
        }
    });
}

#[test]
fn a_panic_while_a_large_commit_is_sorted_changes_nothing() {
    const KEYS: u64 = 5000;
    on(&[Store::Memory, Store::JournalUncached], |db, _| {
        let table = db.ordered_table::<Probe, Sum>("sums").unwrap();
        let mut keys = Vec::from_iter(0..KEYS);
        fastrand::Rng::with_seed(1).shuffle(&mut keys);
        let add = |tx: &mut Transaction, key: u64| tx.incr(&table, &Probe(key), key.cast_signed());
        let large = || pending(db, |tx| keys.iter().try_for_each(|key| add(tx, *key)));
        let tx = large();
        assert!(with_trap(Call::Ord, 1000, Action::Panic, || tx.commit()).0.is_none());
        assert_eq!(contents(db, &table), []);
        large().commit().unwrap();
        let expected = (0..KEYS).map(|key| (Probe(key), key));
        assert!(entries(db.snapshot().range(&table, ..)).into_iter().eq(expected));
    });
}

/// Keys from this one up are deleted, and so collection drops them.
const DOOMED: u64 = 1 << 20;

/// Runs `work` with every drop of a doomed key panicking, and says whether there was one.
fn with_panicking_drops(work: impl FnOnce()) -> bool {
    let has_panicked = Rc::new(Cell::new(false));
    let noted = Rc::clone(&has_panicked);
    let observer = move |call, number| {
        if call == Call::Drop && number >= Some(DOOMED) && !thread::panicking() {
            noted.set(true);
            panic_quietly();
        }
    };
    observing(observer, work);
    has_panicked.get()
}

#[test]
fn a_commit_that_happened_does_not_panic_for_a_key_that_it_drops_at_its_end() {
    on_both_kinds(Store::QUICK_MAPS, |db, kind| {
        let (sums, key) = (kind.open::<Probe, Sum>(db, "sums"), Probe(DOOMED));
        commit(db, |tx| tx.incr(&sums, &key, 1));
        let again = pending(db, |tx| tx.incr(&sums, &key, 1));
        let mut outcome = None;
        assert!(with_panicking_drops(|| outcome = Some(again.commit())));
        outcome.unwrap().unwrap();
        assert_eq!(read(db, &sums, &key), Some(2));
    });
}

#[test]
fn a_commit_that_happened_does_not_panic_for_what_it_collects_afterwards() {
    on_both_kinds(Store::QUICK_MAPS, |db, kind| {
        let sums = kind.open::<Probe, Sum>(db, "sums");
        let (deleted, kept) = (|| (DOOMED..DOOMED + 300).map(Probe), || (0..300).map(Probe));
        // The database's own thread may collect first, and meet no panic.
        eventually("a committer has collected", || {
            commit(db, |tx| deleted().chain(kept()).try_for_each(|key| tx.incr(&sums, &key, 1)));
            db.collect_garbage();
            let before = read(db, &sums, &Probe(0)).unwrap();
            // Far enough ahead that the committer looks afresh at what it can collect.
            let ahead = db.snapshot().timestamp().get() + 10_000;
            commit(db, |tx| deleted().try_for_each(|key| tx.delete(&sums, &key)));
            let mut tx = db.begin_at(ahead).unwrap();
            kept().try_for_each(|key| tx.incr(&sums, &key, 1)).unwrap();
            let has_collected = with_panicking_drops(|| _ = tx.commit().unwrap());
            assert_eq!(read(db, &sums, &Probe(0)), Some(before + 1));
            has_collected
        });
    });
}

#[test]
fn a_panic_during_collection_does_not_strand_the_other_garbage() {
    on_both_kinds(Store::MAPS, |db, kind| {
        let sums = kind.open::<Probe, Sum>(db, "sums");
        let keys = || (DOOMED..DOOMED + 300).map(Probe);
        // The database's own thread may collect first, and meet no panic.
        eventually("a collection has panicked", || {
            commit(db, |tx| keys().try_for_each(|key| tx.incr(&sums, &key, 1)));
            commit(db, |tx| keys().try_for_each(|key| tx.delete(&sums, &key)));
            with_panicking_drops(|| db.collect_garbage())
        });
        collect_down_to(db, 0);
    });
}

#[test]
fn a_panic_while_ordering_or_scanning_a_table_leaves_it_whole() {
    on_every_store(|db, _| {
        let sums = sums(db);
        commit(db, |tx| (0..200).try_for_each(|key| tx.incr(&sums, &Probe(key), 1)));
        let all = contents(db, &sums);
        let order = || db.ordered_table::<Probe, Sum>("sums").unwrap();
        assert!(with_trap(Call::Clone, 10, Action::Panic, || contents(db, &sums)).0.is_none());
        for (call, calls_to_pass) in [(Call::Hash, 100), (Call::Ord, 100), (Call::Clone, 1)] {
            assert!(with_trap(call, calls_to_pass, Action::Panic, order).0.is_none(), "{call:?}");
            assert_eq!(contents(db, &sums), all);
        }
        let ordered = order();
        let scan = || entries(db.snapshot().range(&ordered, Probe(0)..));
        for call in [Call::Clone, Call::Ord] {
            assert!(with_trap(call, 10, Action::Panic, scan).0.is_none(), "{call:?}");
        }
        commit(db, |tx| tx.incr(&sums, &Probe(200), 1));
        assert_eq!((scan().len(), scan()), (201, contents(db, &sums)));
    });
}

#[test]
fn keys_whose_hashes_all_collide_stay_distinct() {
    Kind::BOTH.into_iter().for_each(assert_colliding_keys_stay_distinct);
}

fn assert_colliding_keys_stay_distinct(kind: Kind) {
    on(Store::LOCAL, |db, fixture| {
        let table = kind.open::<Probe, Sum>(db, "sums");
        let key = |number| Probe(Probe::COLLIDING + number);
        commit(db, |tx| (0..300).try_for_each(|n| tx.incr(&table, &key(n), n.cast_signed())));
        let before = db.snapshot();
        let neighbour = prepare(db, Isolation::Snapshot, |tx| tx.incr(&table, &key(1), 0));
        commit(db, |tx| (0..300).step_by(2).try_for_each(|n| tx.delete(&table, &key(n))));
        neighbour.commit().unwrap();
        let refused = pending(db, |tx| (0..400).try_for_each(|n| tx.incr(&table, &key(n), 1)));
        assert!(with_trap(Call::Check, 399, Action::Fail, || refused.commit().is_err()).0.unwrap());
        db.collect_garbage();
        assert!((0..300).all(|n| before.get(&table, &key(n)).unwrap() == Some(n)));
        drop(before);

        let expected: Vec<_> = (1..300).step_by(2).map(|n| (key(n), n)).collect();
        if Store::COLLECTING.contains(&fixture.store) {
            collect_down_to(db, 150);
        }
        assert_eq!(contents(db, &table), expected);
        let db = fixture.reopen();
        assert_eq!(contents(&db, &kind.open::<Probe, Sum>(&db, "sums")), expected);
    });
}
