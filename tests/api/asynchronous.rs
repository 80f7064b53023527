//! Futures: never blocking their thread, and being dropped at each stage.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use anabranch::{Builder, Database, Durability, Error, Isolation, Result, Timestamp};

use crate::support::probe::Stalled;
use crate::support::*;

#[test]
fn a_commit_that_is_dropped_unpolled_is_aborted() {
    on_every_store(|db, _| {
        let table = counters(db);
        drop(pending(db, |tx| tx.incr(&table, &0, 1)).commit_async());
        drop(db.transact_async(Isolation::Causal, |tx| tx.incr(&table, &0, 1)));
        bump(db, &table, 1);
        assert_eq!(contents(db, &table), [(1, 1)]);
    });
}

#[test]
fn a_commit_that_is_dropped_while_it_waits_for_its_sync_still_happens() {
    on(Store::SYNCED, |db, fixture| {
        let table = counters(db);
        let stalled = Stalled::after_stamp(db);
        assert!(
            poll_once(pin!(pending(db, |tx| tx.incr(&table, &0, 1)).commit_async())).is_pending()
        );
        assert!(poll_once(pin!(db.sync_async())).is_pending());
        assert!(poll_once(pin!(db.watch_async(&table))).is_pending());
        assert_eq!(read(db, &table, &0), None);
        stalled.resume().unwrap();
        eventually("the commit shows", || read(db, &table, &0) == Some(1));
        bump(db, &table, 0);
        let db = fixture.reopen();
        assert_eq!(read(&db, &counters(&db), &0), Some(2));
    });
}

type Committing = Pin<Box<dyn Future<Output = Result<Timestamp>>>>;

/// Commits mebibytes to a stalled journal until one has to wait for room. Gives that one, and its key.
fn fill_journal(db: &Database) -> (Committing, u64) {
    let table = texts(db);
    for key in 0..256 {
        let tx = pending(db, |tx| tx.put(&table, &key, "x".repeat(1 << 20)));
        let mut committing: Committing = Box::pin(tx.commit_async());
        let is_pending = poll_once(committing.as_mut()).is_pending();
        if db.stats().commits == key {
            assert!(is_pending);
            return (committing, key);
        }
    }
    panic!("the journal's queue has no bound");
}

#[test]
fn a_commit_waits_for_room_without_blocking_and_is_aborted_if_dropped_there() {
    on(&[Store::MapSync, Store::JournalUncached], |db, _| {
        let stalled = Stalled::after_stamp(db);
        let (abandoned, admitted) = fill_journal(db);
        let table = counters(db);
        let mut patient = pin!(pending(db, |tx| tx.incr(&table, &0, 1)).commit_async());
        assert!(poll_once(patient.as_mut()).is_pending());
        drop(abandoned);
        stalled.resume().unwrap();
        pollster::block_on(patient).unwrap();
        assert!(read(db, &texts(db), &(admitted - 1)).is_some());
        assert_eq!((read(db, &texts(db), &admitted), read(db, &table, &0)), (None, Some(1)));
    });
}

#[test]
fn closing_answers_those_who_wait_for_room_and_for_a_sync() {
    on(&[Store::MapSync], |db, fixture| {
        let stalled = Stalled::after_stamp(db);
        let (without_room, admitted) = fill_journal(db);
        let mut syncing = pin!(db.sync_async());
        assert!(poll_once(syncing.as_mut()).is_pending());
        std::thread::scope(|scope| {
            scope.spawn(|| db.close().unwrap());
            assert_fails!(pollster::block_on(without_room), Error::Closed);
            stalled.resume().unwrap();
        });
        pollster::block_on(syncing).unwrap();
        let db = fixture.open();
        assert_eq!(contents(&db, &texts(&db)).len() as u64, admitted);
    });
}

#[derive(Default)]
struct CountingWaker(AtomicUsize);

impl Wake for CountingWaker {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

#[test]
fn with_no_runtime_at_all_a_future_wakes_the_last_waker_that_polled_it() {
    on(Store::SYNCED, |db, _| {
        let stalled = Stalled::after_stamp(db);
        let mut committing = pin!(pending(db, |tx| tx.incr(&counters(db), &0, 1)).commit_async());
        let [first, last] = [(); 2].map(|()| {
            let wakes = Arc::new(CountingWaker::default());
            let waker = Waker::from(Arc::clone(&wakes));
            assert!(committing.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            wakes
        });
        stalled.resume().unwrap();
        eventually("the task is woken", || last.0.load(Ordering::Relaxed) > 0);
        assert!(matches!(poll_once(committing), Poll::Ready(Ok(_))));
        assert_eq!((first.0.load(Ordering::Relaxed), Arc::strong_count(&first)), (0, 1));
    });
}

#[test]
fn an_async_sync_does_not_wait_out_the_interval() {
    let never = |builder: Builder| builder.durability(Durability::Periodic(Duration::MAX));
    on_with(&[Store::MapPeriodic, Store::JournalUncached], never, |db, _| {
        let table = counters(db);
        let committing = pin!(pending(db, |tx| tx.incr(&table, &0, 1)).commit_async());
        assert!(matches!(poll_once(committing), Poll::Ready(Ok(_))));
        assert_eq!((read(db, &table, &0), db.stats().syncs), (Some(1), 0));
        pollster::block_on(db.sync_async()).unwrap();
        assert_eq!(db.stats().syncs, 1);
    });
}
