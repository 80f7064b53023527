//! A format 2 database, which every later release must open whole.
//!
//! `database/` is never regenerated. It began as a copy of `tests/upgrade/database`, and its checkpoint
//! carries that one's format 1 records. The journal store wrote the rest, with the clock at [`WRITTEN`]:
//!
//! | Where | Updates |
//! | --- | --- |
//! | The checkpoint | Sessions for ada, who has a minute, for bob and for eve; a page |
//! | An increment | Ten minutes for bob; 100 hits for row 2, and those of row 3 deleted |
//! | The journal and the manifest | `trails` dropped; `hosts` renamed to `machines`; `accounts` migrated to balances; two minutes for ada; peer 9 for row 1 |
//!
//! `replica/` has a cluster's log and snapshot, which `src/replica/tests/stored.rs` reads.

#![cfg(test)]

#[path = "../upgrade/stored.rs"]
mod stored;
#[expect(dead_code, reason = "some of its tables have gone here")]
#[path = "../upgrade/tables.rs"]
mod tables;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use anabranch::types::{Balance, Counter, DataType, Lww, Register, Set};
use anabranch::{Database, Key, NewRows, OldRow, StoreKind};
use tables::{Account, Host, Trail, id, ip};
use tempfile::TempDir;
use uuid::Uuid;

/// In seconds since 1970.
const WRITTEN: u64 = 2_000_000_000;
const FILES: [(&str, u32); 4] = [
    ("anabranch.manifest", 0xc829bf53),
    ("checkpoint-00000000000000000004", 0x0c88625f),
    ("increment-00000000000000000004-00000000000000000005", 0x6a439396),
    ("segment-00000000000000000005", 0xa3a1fcd7),
];

type Session = Lww<Option<Option<u8>>>;

fn copy_of_the_database() -> TempDir {
    stored::copy("tests/format2/database", &FILES)
}

fn later(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(WRITTEN + seconds)
}

fn open(store: StoreKind, dir: &TempDir, seconds: u64) -> Database {
    Database::builder().store(store).wall_clock(move || later(seconds)).open(dir).unwrap()
}

fn rows<K: Key + Ord, D: DataType>(db: &Database, name: &str) -> BTreeMap<K, D::Value> {
    db.snapshot().iter(&db.table::<K, D>(name).unwrap()).unwrap().map(Result::unwrap).collect()
}

fn assert_whole(db: &Database) {
    assert_eq!(db.tables(), ["accounts", "hits", "machines", "pages", "peers", "sessions"]);
    assert_eq!(
        rows::<IpAddr, Counter>(db, "hits"),
        [(ip(1), 10), (ip(2), 111), (ip(5), 10)].into()
    );
    assert_eq!(rows::<u8, Balance>(db, "accounts"), [(1, 1), (2, 2), (3, 1), (5, 2)].into());
    assert_eq!(rows::<u8, Register<String>>(db, "pages"), [(0, "p".repeat(20_000))].into());

    let machines = rows::<Uuid, Register<Host>>(db, "machines");
    let hosts = [(1, 1), (2, 12), (3, 3), (5, 5)].map(|(row, host)| (id(row), tables::host(host)));
    // By their text, since one has a NaN.
    assert_eq!(format!("{machines:?}"), format!("{:?}", BTreeMap::from(hosts)));

    let peers = rows::<Uuid, Set<IpAddr>>(db, "peers");
    let peers: Vec<_> =
        peers.iter().map(|(row, set)| (*row, set.iter().copied().collect())).collect();
    let expected = [(1, &[1, 3, 9, 2][..]), (2, &[3, 2, 4]), (3, &[1, 3, 2]), (5, &[1, 2])];
    assert_eq!(
        peers,
        expected.map(|(row, set)| (id(row), Vec::from_iter(set.iter().copied().map(ip))))
    );

    let (sessions, now) = (db.table::<String, Session>("sessions").unwrap(), db.snapshot());
    let session =
        |name| (now.get(&sessions, name).unwrap(), now.deadline(&sessions, name).unwrap());
    assert_eq!(session("ada"), (Some(Some(None)), Some(later(120))));
    assert_eq!(session("bob"), (Some(None), Some(later(600))));
    assert_eq!(session("eve"), (Some(Some(Some(1))), None));
}

#[test]
fn it_opens_whole_on_both_stores_and_takes_more_commits() {
    for store in [StoreKind::Map, StoreKind::Journal] {
        let dir = copy_of_the_database();
        let db = open(store, &dir, 90);
        assert_eq!(db.snapshot().timestamp().get(), 9);
        assert_whole(&db);
        let hits = db.table::<IpAddr, Counter>("hits").unwrap();
        db.write(|tx| tx.incr(&hits, &ip(1), 0)).unwrap();
        db.checkpoint().and_then(|()| db.close()).unwrap();
        assert_whole(&open(store, &dir, 90));
    }
}

#[test]
fn its_deadlines_pass_while_it_is_closed() {
    for (seconds, left) in [(121, &["bob", "eve"][..]), (601, &["eve"])] {
        let dir = copy_of_the_database();
        let sessions = rows::<String, Session>(&open(StoreKind::Map, &dir, seconds), "sessions");
        assert_eq!(Vec::from_iter(sessions.keys()), left);
    }
}

#[test]
fn its_dropped_table_stays_dropped_and_its_migration_done() {
    let dir = copy_of_the_database();
    let db = open(StoreKind::Map, &dir, 0);
    assert!(rows::<Uuid, Trail>(&db, "trails").is_empty());
    let again = |_: OldRow<Account, Lww<u8>>, _: &mut NewRows<u8, Balance>| Ok(());
    assert!(!db.migrate("accounts", 1, again).unwrap());
}
