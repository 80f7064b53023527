//! The `tracing` events for recovery, checkpoints and failures.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Mutex, Once};

use anabranch::{Database, Error};

use crate::support::*;

/// The whole process's events, since some come from the database's own threads.
static LOG: Mutex<String> = Mutex::new(String::new());

struct LogWriter;

impl Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.lock().unwrap().push_str(&String::from_utf8_lossy(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn listen() {
    static SUBSCRIBED: Once = Once::new();
    // Loom's dependencies turn colours on when the whole workspace is built.
    SUBSCRIBED
        .call_once(|| tracing_subscriber::fmt().with_ansi(false).with_writer(|| LogWriter).init());
    // Another test may have met an event just before, and left it marked as unwanted.
    tracing::callsite::rebuild_interest_cache();
}

/// How many events name the directory and contain all the words.
fn count(dir: &Path, words: &[&str]) -> usize {
    let (log, dir) = (LOG.lock().unwrap(), dir.to_str().unwrap());
    let about_dir = log.lines().filter(|line| line.contains(dir));
    about_dir.filter(|line| words.iter().all(|word| line.contains(word))).count()
}

#[test]
fn recovery_and_checkpoints_are_reported_and_commits_are_not() {
    listen();
    on(Store::COLLECTING_ON_DISK, |db, fixture| {
        (0..3).for_each(|_| _ = bump(db, &counters(db), 0));
        db.checkpoint().unwrap();
        fixture.reopen();
        assert_eq!(count(fixture.path(), &["INFO", "checkpoint written", "timestamp=3"]), 1);
        assert_eq!(count(fixture.path(), &["INFO", "recovered", "clock=3"]), 1);
        assert_eq!(count(fixture.path(), &[]), 3);
    });
}

#[test]
fn recovery_after_a_crash_is_a_warning() {
    listen();
    on(Store::SYNCED, |db, fixture| {
        bump(db, &counters(db), 0);
        // The files of an open database are what a crash would leave.
        let crashed = tempfile::tempdir().unwrap();
        for file in fixture.path().read_dir().unwrap().map(Result::unwrap) {
            fs::copy(file.path(), crashed.path().join(file.file_name())).unwrap();
        }
        Database::open(&crashed).unwrap();
        assert_eq!(count(crashed.path(), &["WARN", "not closed cleanly"]), 1);
    });
}

#[test]
fn a_failed_opening_is_an_error_event() {
    listen();
    on(&[Store::MapSync], |_, fixture| {
        assert_fails!(Database::open(fixture.path()), Error::Locked { .. });
        assert_eq!(count(fixture.path(), &["ERROR", "cannot open", "already open"]), 1);
    });
}

#[test]
#[cfg(unix)]
fn a_failed_journal_and_a_failed_checkpoint_are_error_events() {
    listen();
    on(Store::COLLECTING_ON_DISK, |db, fixture| {
        let table = counters(db);
        bump(db, &table, 0);
        let (_, mut feed) = db.watch(&table).unwrap();
        fs::remove_dir_all(fixture.path()).unwrap();
        // Whichever comes first notices: the checkpoint, or the database's own watch.
        assert_fails!(db.checkpoint(), Error::Io { .. } | Error::Halted { .. });
        assert_eq!(count(fixture.path(), &["ERROR", "the journal failed"]), 1);
        assert_eq!(count(fixture.path(), &["ERROR", "checkpoint failed"]), 1);

        assert_eq!((db.stats().failed_checkpoints, read(db, &table, &0)), (1, Some(1)));
        assert_fails!(pending(db, |tx| tx.incr(&table, &0, 1)).commit(), Error::Halted { .. });
        assert_fails!(feed.recv(), Error::Halted { .. });
        assert_fails!(db.close(), Error::Halted { .. });
    });
}
