//! What goes on, and what waits, while a sync does not return.

use std::task::Poll;
use std::thread;

use super::fixture::*;
use crate::testing::simulated_disk::{Fault, SimulatedDisk, Stall};
use crate::types::{Balance, Register};
use crate::{Database, Durability, Error, Result, StoreKind, Timestamp, Transaction};

/// Commits `tx`, and returns once its batch is written and its sync is held up.
fn stall_commit(
    disk: &SimulatedDisk,
    tx: Transaction,
) -> (Stall, impl Future<Output = Result<Timestamp>> + use<>) {
    let stall = disk.stall(is_journal_sync);
    let commit = pending(tx.commit_async());
    stall.await_arrival();
    (stall, commit)
}

fn fail_stalled_sync(disk: &SimulatedDisk, stall: Stall) {
    disk.inject(Fault::Error, 0, is_journal_sync);
    drop(stall);
}

#[test]
fn reads_go_on_during_a_stalled_sync_and_show_only_what_is_durable() {
    for store in [StoreKind::Map, StoreKind::Journal] {
        let (disk, db) = started(2, |it| it.store(store).cache_bytes(0));
        let (stall, commit) = stall_commit(&disk, appending(&db, 2));
        assert_eq!(list(&db), first(2));
        assert_eq!(db.snapshot().iter(&trail(&db)).unwrap().count(), 1);
        let mut reader = db.begin();
        assert_eq!(reader.get(&trail(&db), &0).unwrap(), Some(first(2)));
        reader.commit().unwrap();
        assert_eq!(db.stats().syncs, 2);

        drop(stall);
        finish(commit).unwrap();
        assert_eq!(list(&db), first(3));
    }
}

#[test]
fn async_calls_stay_pending_during_a_stalled_sync_without_blocking_their_thread() {
    let (disk, db) = started(0, |it| it);
    let (stall, commit) = stall_commit(&disk, appending(&db, 0));
    let mut behind = pending(appending(&db, 1).commit_async());
    let mut sync = pending(db.sync_async());
    let table = trail(&db);
    let watch = pending(db.watch_async(&table));
    assert!(poll_once(behind.as_mut()).is_pending() && poll_once(sync.as_mut()).is_pending());

    drop(stall);
    finish(sync).unwrap();
    assert_eq!(list_in(&db, &finish(watch).unwrap().0), first(2));
    assert!(finish(commit).unwrap() < finish(behind).unwrap());
}

#[test]
fn under_periodic_commits_go_on_during_a_stalled_sync_and_only_sync_waits() {
    let (disk, db) = started(0, |it| it.durability(ON_DEMAND));
    let stall = disk.stall(is_journal_sync);
    append(&db, 0).unwrap();
    let mut sync = pending(db.sync_async());
    stall.await_arrival();
    append(&db, 1).unwrap();
    assert_eq!(list(&db), first(2));
    assert!(poll_once(sync.as_mut()).is_pending());
    drop(stall);
    finish(sync).unwrap();
}

#[test]
fn the_queue_is_bounded_so_writers_wait_for_a_stalled_sync() {
    const OFFERED_MIB: u8 = 48;
    const BOUND_MIB: u64 = 33;
    for durability in [Durability::Sync, ON_DEMAND] {
        let (disk, db) = started(1, |it| it.durability(durability));
        let notes = db.table::<u8, Register<String>>("notes").unwrap();
        let stall = disk.stall(is_journal_sync);
        let mut waiting = Vec::new();
        for key in 0..OFFERED_MIB {
            let mut tx = db.begin();
            tx.put(&notes, &key, "x".repeat(1 << 20)).unwrap();
            let mut commit = Box::pin(tx.commit_async());
            match poll_once(commit.as_mut()) {
                Poll::Ready(outcome) => _ = outcome.unwrap(),
                Poll::Pending => waiting.push(commit),
            }
        }
        stall.await_arrival();
        let admitted = db.stats().commits - 1;
        assert!((1..=BOUND_MIB).contains(&admitted), "{admitted} MiB were admitted");
        assert_eq!(list(&db), first(1));

        thread::scope(|scope| {
            scope.spawn(|| append(&db, 1).unwrap());
            drop(stall);
            waiting.into_iter().for_each(|commit| _ = finish(commit).unwrap());
        });
        assert_eq!(db.snapshot().iter(&notes).unwrap().count(), usize::from(OFFERED_MIB));
        assert_eq!(list(&db), first(2));
    }
}

#[test]
fn collection_while_a_commit_is_installed_and_not_durable_keeps_the_durable_version() {
    let (disk, db) = started(1, |it| it);
    let notes = db.table::<u8, Register<String>>("notes").unwrap();
    let mut tx = db.begin();
    tx.put(&notes, &0, "durable".into()).unwrap();
    tx.commit().unwrap();

    let mut deletion = db.begin();
    deletion.delete(&notes, &0).unwrap();
    let (stall, _deletion) = stall_commit(&disk, deletion);
    // Enough versions of one key that its committers prune it too.
    let commits: Vec<_> = (1..100).map(|it| pending(appending(&db, it).commit_async())).collect();
    db.collect_garbage();
    assert_eq!(list(&db), first(1));
    assert_eq!(db.snapshot().get(&notes, &0).unwrap().as_deref(), Some("durable"));

    drop(stall);
    commits.into_iter().for_each(|commit| _ = finish(commit).unwrap());
    db.collect_garbage();
    assert_eq!((list(&db), db.stats().versions), (first(100), 1));
}

/// Pairs of transactions of which the second is refused once the first has committed.
fn rivals(db: &Database) -> [[Transaction; 2]; 2] {
    let notes = db.table::<u8, Register<String>>("notes").unwrap();
    let stock = db.table::<u8, Balance>("stock").unwrap();
    db.transact(crate::Isolation::Causal, |tx| tx.incr(&stock, &0, 1)).unwrap();
    let [mut writers, mut buyers] = [(); 2].map(|()| [db.begin(), db.begin()]);
    writers.iter_mut().for_each(|tx| tx.put(&notes, &0, String::new()).unwrap());
    buyers.iter_mut().for_each(|tx| tx.incr(&stock, &0, -1).unwrap());
    [writers, buyers]
}

#[test]
fn a_refusal_returns_only_once_the_commit_that_caused_it_is_durable() {
    let (disk, db) = started(0, |it| it);
    for [winner, loser] in rivals(&db) {
        let (stall, winner) = stall_commit(&disk, winner);
        let refusal = pending(loser.commit_async());
        drop(stall);
        assert_fails!(finish(refusal), Error::Conflict { .. } | Error::Insufficient { .. });
        assert!(db.snapshot().timestamp() > finish(winner).unwrap());
    }
}

#[test]
fn a_refusal_is_withheld_if_the_commit_that_caused_it_fails() {
    for pair in 0..2 {
        let (disk, db) = started(0, |it| it);
        let [winner, loser] = rivals(&db).into_iter().nth(pair).unwrap();
        thread::scope(|scope| {
            let (stall, winner) = stall_commit(&disk, winner);
            let loser = scope.spawn(|| loser.commit());
            wait_until(|| db.stats().refusals != crate::Refusals::default());
            fail_stalled_sync(&disk, stall);
            assert_fails!(loser.join().unwrap(), Error::Halted { .. });
            assert_fails!(finish(winner), Error::OutcomeUnknown { .. });
        });
    }
}

#[test]
fn a_feed_delivers_a_commit_only_once_it_is_durable() {
    let (disk, db) = started(0, |it| it);
    let (_, mut feed) = db.watch(&trail(&db)).unwrap();
    let (stall, commit) = stall_commit(&disk, appending(&db, 0));
    let delivery = pending(feed.recv_async());
    drop(stall);
    assert_eq!(finish(delivery).unwrap().timestamp, finish(commit).unwrap());
}

#[test]
fn after_a_failed_sync_a_feed_delivers_what_was_durable_and_ends() {
    let (disk, db) = started(0, |it| it);
    let (_, mut feed) = db.watch(&trail(&db)).unwrap();
    append(&db, 0).unwrap();
    let (stall, _commit) = stall_commit(&disk, appending(&db, 1));
    fail_stalled_sync(&disk, stall);

    assert_eq!(finish(feed.recv_async()).unwrap().changes, [(0, Some(first(1)))]);
    assert_fails!(finish(feed.recv_async()), Error::Halted { .. });
    assert_fails!(feed.next().unwrap(), Error::Halted { .. });
    assert!(feed.next().is_none());
}

#[test]
fn a_waiting_feed_ends_when_a_commit_to_another_table_fails() {
    for durability in [Durability::Sync, ON_DEMAND] {
        let (disk, db) = started(0, |it| it.durability(durability));
        let (_, mut feed) = db.watch(&db.table::<u8, Balance>("quiet").unwrap()).unwrap();
        thread::scope(|scope| {
            let delivery = scope.spawn(|| finish(feed.recv_async()));
            disk.inject(Fault::Error, 0, is_journal_sync);
            assert!(append(&db, 0).and_then(|_| db.sync()).is_err());
            assert_fails!(delivery.join().unwrap(), Error::Halted { .. });
        });
    }
}
