//! A log and a snapshot in their first formats, which every later release must read.
//!
//! The files are never regenerated. The log is each message's time and then its length and bytes. It has
//! every kind of access, and its running hashes are checked as it is applied.

use std::fs;
use std::time::{Duration, SystemTime};

use crate::format::wire::Input;
use crate::replica::log::Entry;
use crate::replica::{Builder, MemoryLog, Replica};
use crate::time::Time;
use crate::types::{Balance, DataType, Lww, MultiValue, Register, Set};
use crate::{Database, Key};

const LOG: &[u8] = include_bytes!("../../../tests/format2/replica/log");
const SNAPSHOT: &[u8] = include_bytes!("../../../tests/format2/replica/anabranch.replica");
const WRITTEN: Duration = Duration::from_secs(1 << 30);

type Pairs = Register<(i64, String)>;

fn builder(log: MemoryLog) -> Builder {
    Replica::builder(log)
        .settings(Database::builder().wall_clock(|| SystemTime::UNIX_EPOCH + WRITTEN))
        .table::<u8, Balance>("balances")
        .ordered_table::<(u8, String), Pairs>("registers")
        .table::<u8, Lww<Option<u8>>>("latest")
        .table::<u8, MultiValue<String>>("multis")
        .table::<u8, Set<String>>("sets")
}

fn rows<K: Key + Ord, D: DataType>(db: &Database, name: &str) -> Vec<(K, D::Value)> {
    let (table, snapshot) = (db.table::<K, D>(name).unwrap(), db.snapshot());
    let mut rows: Vec<_> = snapshot.iter(&table).unwrap().map(Result::unwrap).collect();
    rows.sort_by(|left, right| left.0.cmp(&right.0));
    rows
}

fn assert_whole(db: &Database) {
    assert_eq!(rows::<u8, Balance>(db, "balances"), [(0, 3), (2, 2)]);
    let deadline = db.snapshot().deadline(&db.table::<u8, Balance>("balances").unwrap(), &0);
    assert_eq!(deadline.unwrap(), Some(SystemTime::UNIX_EPOCH + WRITTEN + Duration::from_secs(1)));
    let pairs = ["", "w"].map(|word| ((1, word.to_owned()), (-1, word.to_owned())));
    assert_eq!(rows::<(u8, String), Pairs>(db, "registers"), pairs);
    assert_eq!(rows::<u8, Lww<Option<u8>>>(db, "latest"), [(0, Some(1))]);
    assert_eq!(rows::<u8, MultiValue<String>>(db, "multis"), [(0, vec!["w".to_owned()])]);
    assert_eq!(Vec::from_iter(&rows::<u8, Set<String>>(db, "sets")[0].1), ["w"]);
}

#[test]
fn a_replica_joins_the_stored_log() {
    assert_eq!(crc32fast::hash(LOG), 0x730f4fa8, "it must never change");
    let (log, mut stored) = (MemoryLog::new(), Input(LOG));
    while !stored.is_empty() {
        let (time, bytes) = (Time::from_nanos(stored.number().unwrap()), stored.sized().unwrap());
        let contents = &mut *log.0.contents.lock();
        contents.last = contents.last.next();
        contents.entries.push_back(Entry { position: contents.last, time, bytes: bytes.into() });
    }
    assert_whole(&builder(log).join().unwrap());
}

#[test]
fn the_stored_snapshot_seeds_a_cluster() {
    // With the checksum at its end, every snapshot has the same one.
    let checksummed = &SNAPSHOT[..SNAPSHOT.len() - size_of::<u32>()];
    assert_eq!(crc32fast::hash(checksummed), 0xfb540d4f, "it must never change");
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("anabranch.replica"), SNAPSHOT).unwrap();
    assert_whole(&builder(MemoryLog::new()).seed(dir.path()).join().unwrap());
}
