//! Closing or dropping a database while the disk is busy.

use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread;

use super::fixture::*;
use crate::testing::simulated_disk::{Call, SimulatedDisk, Stall};
use crate::{Database, Error};

/// The steps of a checkpoint at which it is held up.
const STEPS: [(Call, &str); 5] = [
    (Call::Create, "checkpoint-"),
    (Call::Write, "checkpoint-"),
    (Call::Sync, "checkpoint-"),
    (Call::Rename, "checkpoint-"),
    (Call::Remove, "segment-"),
];

/// Runs `end` on a thread while `stall` holds, and releases that once the closing has begun.
fn end_during(stall: Stall, disk: &SimulatedDisk, db: Database, end: fn(Database)) {
    stall.await_arrival();
    let (_, mut feed) = db.watch(&trail(&db)).unwrap();
    let late = appending(&db, u32::MAX);
    let ending = thread::spawn(move || end(db));
    wait_until(|| matches!(feed.try_recv(), Err(Error::Closed)));
    assert_fails!(late.commit(), Error::Closed);
    // The stalled operation has yet to change the files.
    assert_fails!(builder(disk).open(DIR), Error::Locked { .. });
    drop(stall);
    wait_until(|| ending.is_finished());
    ending.join().unwrap();
}

fn assert_reopens_tidy(disk: &SimulatedDisk, count: u32) {
    assert!(disk.files().keys().all(|path| path.extension().is_none_or(|it| it != "tmp")));
    assert_eq!(list(&open(disk)), first(count));
}

#[test]
fn dropping_the_database_in_mid_checkpoint_returns_and_loses_nothing() {
    for (call, name) in STEPS {
        let (disk, db) = started(0, |it| it.segment_bytes(1024).maintained());
        let stall = disk.stall(move |it| it.is(call, name));
        append_each(&db, 0..5);
        end_during(stall, &disk, db, drop);
        assert_reopens_tidy(&disk, 5);
    }
}

#[test]
fn closing_in_mid_checkpoint_answers_those_who_wait_for_it() {
    for (call, name) in STEPS {
        let (disk, db) = started(3, |it| it);
        thread::scope(|scope| {
            let stall = disk.stall(move |it| it.is(call, name));
            let running = scope.spawn(|| db.checkpoint());
            stall.await_arrival();
            let queued = [scope.spawn(|| db.checkpoint()), scope.spawn(|| db.backup(BACKUP_DIR))];
            end_during(stall, &disk, db.clone(), |db| db.close().unwrap());
            assert!(matches!(running.join().unwrap(), Ok(()) | Err(Error::Closed)));
            for waiter in queued {
                assert_fails!(waiter.join().unwrap(), Error::Closed);
            }
        });
        assert_reopens_tidy(&disk, 3);
    }
}

#[test]
fn dropping_the_database_during_a_stalled_sync_completes_every_commit_under_way() {
    let (disk, db) = started(0, |it| it);
    let (_, mut feed) = db.watch(&db.table::<u8, Trail>("quiet").unwrap()).unwrap();
    thread::scope(|scope| {
        let stall = disk.stall(is_journal_sync);
        let commits = [0, 1, 2].map(|number| pending(appending(&db, number).commit_async()));
        stall.await_arrival();
        scope.spawn(|| drop(db));
        wait_until(|| matches!(feed.try_recv(), Err(Error::Closed)));
        drop(stall);
        commits.into_iter().for_each(|commit| _ = finish(commit).unwrap());
    });
    assert_reopens_tidy(&disk, 3);
}

#[test]
fn a_last_handle_dropped_by_the_appender_keeps_the_directory_until_the_appender_has_ended() {
    struct AbandonedTask(#[expect(dead_code, reason = "held to be dropped")] Database);
    impl Wake for AbandonedTask {
        fn wake(self: Arc<Self>) {}
    }

    let (disk, db) = started(0, |it| it);
    let first_sync = disk.stall(is_journal_sync);
    let mut commit = Box::pin(appending(&db, 0).commit_async());
    let waker = Waker::from(Arc::new(AbandonedTask(db)));
    assert!(commit.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    drop(waker);
    first_sync.await_arrival();

    drop(first_sync);
    // Only once the appender has recorded the close may anyone else open the directory.
    let mut reopened = None;
    wait_until(|| {
        reopened = builder(&disk).open(DIR).ok();
        reopened.is_some()
    });
    let db = reopened.unwrap();
    assert_eq!(db.core().journal().unwrap().files.manifest().durable_through.get(), 1);
    assert_eq!(list(&db), first(1));
}
