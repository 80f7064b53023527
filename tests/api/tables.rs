//! Listing, dropping, renaming and migrating tables.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering};
use std::thread;

use anabranch::types::{Counter, Register, Set};
use anabranch::{Database, Error, Isolation, Limit, NewRows, OldRow, Result, Retention};

use crate::support::*;

type Text = Register<String>;

const ONE_OF_EACH: &[Store] = &[Store::Memory, Store::MapSync, Store::JournalUncached];

fn fill(db: &Database, table: &Counters, count: u64) {
    commit(db, |tx| (0..count).try_for_each(|key| tx.incr(table, &key, key as i64)));
}

fn bytes_in(dir: &Path) -> u64 {
    let sizes = dir.read_dir().unwrap().filter_map(|entry| entry.ok()?.metadata().ok());
    sizes.map(|metadata| metadata.len()).sum()
}

fn spell(old: OldRow<u64, Counter>, new: &mut NewRows<u64, Text>) -> Result<()> {
    new.put(old.key()?, old.value()?.to_string())
}

fn spelled(count: u64) -> Vec<(u64, String)> {
    (0..count).map(|key| (key, key.to_string())).collect()
}

fn as_texts(db: &Database) -> Vec<(u64, String)> {
    contents(db, &db.table::<u64, Text>("counters").unwrap())
}

#[test]
fn a_table_that_is_emptied_by_dropping_it_is_not_migrated_again() {
    let scale = |db: &Database| {
        let row = |old: OldRow<u64, Counter>, new: &mut NewRows<u64, Counter>| {
            new.put(old.key()?, 100 * old.value()?)
        };
        db.migrate("counters", 1, row).unwrap()
    };
    on(ONE_OF_EACH, |db, fixture| {
        fill(db, &counters(db), 2);
        assert!(scale(db));
        db.drop_table("counters").unwrap();
        fill(db, &counters(db), 2);
        let db = &fixture.reopen();
        assert!(!scale(db));
        assert_eq!(contents(db, &counters(db)), [(0, 0), (1, 1)]);

        // With other types it is another table.
        db.drop_table("counters").unwrap();
        db.table::<u64, Text>("counters").unwrap();
        let keep = |old: OldRow<u64, Text>, new: &mut NewRows<u64, Text>| {
            new.put(old.key()?, old.value()?)
        };
        assert!(db.migrate("counters", 1, keep).unwrap());
    });
}

#[test]
fn a_dropped_name_can_be_used_again_with_other_types() {
    for is_open in [true, false] {
        on(Store::LOCAL, |db, fixture| {
            fill(db, &counters(db), 10);
            bump(db, &db.table("other").unwrap(), 1);
            let db = if is_open { db.clone() } else { fixture.reopen() };
            assert_eq!(db.tables(), ["counters", "other"]);
            db.drop_table("counters").unwrap();
            assert_eq!(db.tables(), ["other"]);
            assert_fails!(db.drop_table("counters"), Error::NoSuchTable { .. });
            let again: Texts = db.table("counters").unwrap();
            commit(&db, |tx| tx.put(&again, &0, "0".into()));

            let copy = tempfile::tempdir().unwrap();
            db.backup(&copy).unwrap();
            assert_eq!(as_texts(&Database::open(&copy).unwrap()), spelled(1));
            if fixture.store != Store::Memory {
                db.close().unwrap();
                assert_fails!(db.drop_table("other"), Error::Closed);
                let db = fixture.open();
                assert_eq!(as_texts(&db), spelled(1));
                assert_eq!(read(&db, &db.table::<u64, Counter>("other").unwrap(), &1), Some(1));
            }
        });
    }
}

#[test]
fn every_use_of_an_old_handle_is_an_error() {
    let endings: [fn(&Database) -> Result<()>; 3] = [
        |db| db.drop_table("counters"),
        |db| db.rename_table("counters", "renamed"),
        |db| db.migrate("counters", 1, spell).map(drop),
    ];
    for end in endings {
        on_both_kinds(ONE_OF_EACH, |db, kind| {
            let (table, other) = (kind.open::<u64, Counter>(db, "counters"), texts(db));
            let (_, mut feed) = db.watch(&table).unwrap();
            fill(db, &table, 100);
            let snapshot = db.snapshot();
            let mut scan = snapshot.iter(&table).unwrap();
            scan.next().unwrap().unwrap();
            let writer =
                pending(db, |tx| tx.put(&other, &0, "a".into()).and(tx.incr(&table, &0, 1)));
            let scanner = prepare(db, Isolation::Serializable, |tx| {
                tx.len(&table).and(tx.put(&other, &1, "b".into()))
            });
            assert_eq!(feed.recv().unwrap().changes.len(), 100);
            thread::scope(|scope| {
                let waiting = scope.spawn(|| feed.recv());
                thread::sleep(CHANCE);
                end(db).unwrap();
                assert_fails!(waiting.join().unwrap(), Error::StaleTable { .. });
            });

            assert_fails!(scan.next().unwrap(), Error::StaleTable { table, .. } if table == "counters");
            assert!(scan.next().is_none());
            assert_fails!(writer.commit(), Error::StaleTable { .. });
            assert_fails!(scanner.commit(), Error::StaleTable { .. });
            assert_eq!(contents(db, &other), []);
            assert_fails!(snapshot.get(&table, &1), Error::StaleTable { .. });
            assert_fails!(snapshot.len(&table), Error::StaleTable { .. });
            assert_fails!(db.begin().incr(&table, &1, 1), Error::StaleTable { .. });
            assert_fails!(db.watch(&table), Error::StaleTable { .. });
            assert_eq!(table.approximate_len(), 0);
        });
    }
}

#[test]
fn a_range_that_is_under_way_does_not_skip_to_its_own_keys() {
    on(ONE_OF_EACH, |db, _| {
        let table = ordered_counters(db);
        fill(db, &table, 10);
        let mut tx = pending(db, |tx| tx.put(&table, &20, 1));
        let mut range = tx.range(&table, ..).unwrap();
        db.drop_table("counters").unwrap();
        assert_fails!(range.next().unwrap(), Error::StaleTable { .. });
        assert!(range.next_back().is_none());
    });
}

#[test]
fn a_read_that_races_with_a_drop_is_whole_or_an_error() {
    on_both_kinds(&[Store::Memory], |db, kind| {
        for round in 0..30 {
            let table = kind.open::<u64, Text>(db, "texts");
            commit(db, |tx| (0..300).try_for_each(|key| tx.put(&table, &key, String::new())));
            let read = || {
                let (snapshot, mut count) = (db.snapshot(), 0);
                let count_one = |_: &_, _: &_| {
                    count += 1;
                    ControlFlow::Continue(())
                };
                let is_whole = match round % 3 {
                    0 => snapshot.len(&table).map(|len| len == 300),
                    1 => snapshot.iter_with(&table, count_one).map(|()| count == 300),
                    _ => snapshot.get(&table, &7).map(|value| value.is_some()),
                };
                assert!(matches!(is_whole, Ok(true) | Err(Error::StaleTable { .. })));
            };
            while_repeating(read, || {
                thread::sleep(CHANCE / 30);
                db.drop_table("texts").unwrap();
            });
        }
    });
}

#[test]
fn a_commit_that_races_with_a_drop_is_whole_or_absent_and_the_counts_stay_right() {
    on_both_kinds(ONE_OF_EACH, |db, kind| {
        let (kept, acknowledged) = (counters(db), AtomicI64::new(0));
        for _ in 0..10 {
            let (doomed, before) = (kind.open::<u64, Counter>(db, "doomed"), db.stats().commits);
            let write = || {
                let key = acknowledged.load(Ordering::Relaxed) as u64 % 50;
                match db.write(|tx| tx.incr(&kept, &0, 1).and(tx.incr(&doomed, &key, 1))) {
                    Ok(()) => _ = acknowledged.fetch_add(1, Ordering::Relaxed),
                    refusal => assert_fails!(refusal, Error::StaleTable { .. }),
                }
            };
            while_repeating(write, || {
                eventually("it writes", || db.stats().commits > before + 2);
                db.drop_table("doomed").unwrap();
            });
        }
        let acknowledged = acknowledged.into_inner();
        assert_eq!((read(db, &kept, &0), db.stats().keys), (Some(acknowledged), 1));
        // A count that had gone below zero would hide these.
        db.drop_table("counters").unwrap();
        fill(db, &counters(db), 3);
        eventually("only the new versions count", || db.stats().versions == 3);
    });
}

#[test]
fn the_disk_is_freed_with_no_further_write() {
    for is_open in [true, false] {
        on(Store::COLLECTING_ON_DISK, |db, fixture| {
            let table = texts(db);
            commit(db, |tx| (0..50).try_for_each(|key| tx.put(&table, &key, "x".repeat(10_000))));
            db.checkpoint().unwrap();
            let db = if is_open { db.clone() } else { fixture.reopen() };
            assert!(db.stats().checkpoint_bytes > 500_000);
            db.drop_table("texts").unwrap();
            eventually("it is gone", || db.stats().checkpoint_bytes < 10_000);
            db.close().unwrap();
            assert!(bytes_in(fixture.path()) < 400_000);
        });
    }
}

#[test]
fn tables_can_be_created_and_dropped_for_ever() {
    let cycle = |db: &Database, rounds| {
        for _ in 0..rounds {
            // This creates it without opening it, which is quicker.
            db.migrate("counters", 1, spell).unwrap();
            db.drop_table("counters").unwrap();
        }
    };
    cycle(&Database::in_memory(), Limit::Tables.max() + 1);
    on(&[Store::JournalSync], |db, fixture| {
        cycle(db, 100);
        assert_eq!(fixture.path().join("anabranch.manifest").metadata().unwrap().len(), 1024);
    });
}

#[test]
fn renaming_keeps_the_rows_and_their_history() {
    for is_open in [true, false] {
        let keep_all = |builder: anabranch::Builder| builder.retention(Retention::Everything);
        on_with(ONE_OF_EACH, keep_all, |db, fixture| {
            let [_, second] = [(); 2].map(|()| bump(db, &ordered_counters(db), 7));
            texts(db);
            let db = if is_open { db.clone() } else { fixture.reopen() };
            assert_fails!(db.rename_table("counters", "texts"), Error::NameTaken { .. });
            assert_fails!(db.rename_table("missing", "new"), Error::NoSuchTable { .. });
            assert_fails!(db.rename_table("counters", &"n".repeat(256)), Error::TooLarge { .. });
            db.rename_table("counters", "new").unwrap();
            assert_eq!(db.tables(), ["new", "texts"]);

            let new: Counters = db.table("new").unwrap();
            let (_, mut feed) = db.watch(&new).unwrap();
            bump(&db, &new, 7);
            assert_eq!(feed.recv().unwrap().changes, [(7, Some(3))]);
            assert_eq!(db.snapshot_at(second).unwrap().get(&new, &7).unwrap(), Some(1));
            assert_eq!((new.name(), db.stats().keys), ("new", 1));
            assert_eq!(contents(&db, &counters(&db)), []);
            if fixture.store != Store::Memory {
                db.close().unwrap();
                let db = fixture.open();
                assert_eq!(contents(&db, &db.table::<u64, Counter>("new").unwrap()), [(7, 3)]);
            }
        });
    }
}

#[test]
fn a_chain_of_migrations_can_run_at_every_start() {
    let start = |db: &Database| {
        let first = db.migrate("counters", 1, spell).unwrap();
        let to_set = |old: OldRow<u64, Text>, new: &mut NewRows<String, Set<char>>| {
            old.value()?.chars().try_for_each(|digit| new.add(old.key()?.to_string(), digit))
        };
        let second = db.migrate("counters", 2, to_set).unwrap();
        let to_size = |old: OldRow<String, Set<char>>, new: &mut NewRows<String, Counter>| {
            new.put(old.key()?, old.value()?.len() as i64)
        };
        [first, second, db.migrate("counters", 3, to_size).unwrap()]
    };
    let sizes = |db: &Database| db.table::<String, Counter>("counters").unwrap();
    on(Store::LOCAL, |db, fixture| {
        commit(db, |tx| tx.incr(&counters(db), &5, 1213));
        assert_eq!(start(db), [true; 3]);
        assert_eq!(db.stats().keys, 1);
        let db = fixture.reopen();
        assert_eq!(start(&db), [false; 3]);
        assert_eq!(contents(&db, &sizes(&db)), [("5".to_owned(), 3)]);
    });
    on(Store::LOCAL, |db, fixture| {
        start(db);
        commit(db, |tx| tx.incr(&sizes(db), "new", 1));
        let db = fixture.reopen();
        assert_eq!(start(&db), [false; 3]);
        assert_eq!(read(&db, &sizes(&db), "new"), Some(1));
    });
}

#[test]
fn a_migration_that_fails_leaves_all_as_it_was() {
    on(ONE_OF_EACH, |db, fixture| {
        let table = counters(db);
        fill(db, &table, 3);
        let collide = |_: OldRow<u64, Counter>, new: &mut NewRows<u64, Text>| new.put(9, "".into());
        let collision = db.migrate("counters", 1, collide).unwrap_err();
        assert!(matches!(collision, Error::KeyCollision { .. }) && collision.key() == Some(9_u64));
        let own_error = db.try_migrate("counters", 1, |old, new| -> Result<(), Option<Error>> {
            spell(old, new)?;
            Err(None)
        });
        assert!(matches!(own_error, Err(None)));
        let panics = || db.migrate("counters", 1, |old, new| spell(old, new).map(|()| panic!()));
        assert!(catch_unwind(AssertUnwindSafe(panics)).is_err());
        let mistyped = |_: OldRow<u64, Text>, _: &mut NewRows<u64, Text>| Ok(());
        assert_fails!(db.migrate("counters", 1, mistyped), Error::TypeMismatch { .. });

        commit(db, |tx| tx.incr(&table, &3, 3));
        assert_eq!(db.stats().keys, 4);
        let db = fixture.reopen();
        assert!(db.migrate("counters", 1, spell).unwrap());
        assert_eq!(as_texts(&db), spelled(4));
    });
}

#[test]
fn a_failed_commit_ends_the_migration_even_if_the_closure_ignores_it() {
    on(&[Store::MapSync], |db, _| {
        fill(db, &counters(db), 1);
        let outcome = db.migrate(
            "counters",
            1,
            |_: OldRow<u64, Counter>, new: &mut NewRows<String, Text>| {
                assert_fails!(new.put("k".repeat(5 << 20), String::new()), Error::TooLarge { .. });
                Ok(())
            },
        );
        assert_fails!(outcome, Error::TooLarge { .. });
        assert_eq!(db.snapshot().len(&counters(db)).unwrap(), 1);
    });
}

#[test]
fn rows_that_do_not_decode_can_be_mended_or_dropped() {
    #[derive(Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
    #[serde(untagged)]
    enum Either {
        Number(u64),
        Word(String),
    }
    let word = |word: &str| Either::Word(word.into());
    on(&[Store::MapSync, Store::JournalSync], |db, fixture| {
        let table = db.table::<Either, Register<Either>>("mixed").unwrap();
        let rows = [
            (Either::Number(1), word("replaced")),
            (Either::Number(1), Either::Number(10)),
            (Either::Number(2), word("20")),
            (word("3"), Either::Number(30)),
            (Either::Number(4), word("junk")),
        ];
        for (key, value) in rows {
            commit(db, |tx| tx.put(&table, &key, value));
        }
        let db = fixture.reopen();
        type Old<'a> = OldRow<'a, u64, Register<u64>>;
        let strict =
            |old: Old, new: &mut NewRows<u64, Counter>| new.put(old.key()?, old.value()? as i64);
        assert_fails!(db.migrate("mixed", 1, strict), Error::Decode { .. });
        let mend = |old: Old, new: &mut NewRows<u64, Counter>| {
            let key =
                old.key().or_else(|_| old.key_as::<String>().map(|it| it.parse().unwrap()))?;
            let value = old.value().ok().or_else(|| old.value_as::<Text>().ok()?.parse().ok());
            value.map_or(Ok(()), |value| new.put(key, value as i64))
        };
        db.migrate("mixed", 1, mend).unwrap();
        let mended = contents(&db, &db.table::<u64, Counter>("mixed").unwrap());
        assert_eq!(mended, [(1, 10), (2, 20), (3, 30)]);
    });
}

#[test]
fn a_migration_keeps_deadlines_and_leaves_out_overdue_and_deleted_rows() {
    on_the_clock(ONE_OF_EACH, |fixture, kind, clock| {
        let (db, table) = (&fixture.db, kind.open::<u64, Set<u8>>(&fixture.db, "sets"));
        for element in 0..3 {
            commit(db, |tx| (0..4).try_for_each(|key| tx.add(&table, &key, element)));
        }
        commit(db, |tx| {
            tx.expire_at(&table, &0, Clock::at(10))?;
            tx.expire_at(&table, &1, Clock::at(30))?;
            tx.remove(&table, &2, 0)?;
            tx.delete(&table, &3)
        });
        clock.set(20);
        let count = |old: OldRow<u64, Set<u8>>, new: &mut NewRows<u64, Counter>| {
            assert!(matches!(old.key_as::<u8>()?, 1 | 2));
            new.put(old.key()?, old.value_as::<Set<u32>>()?.len() as i64)
        };
        db.migrate("sets", 1, count).unwrap();
        let db = fixture.reopen();
        let table: Counters = db.table("sets").unwrap();
        assert_eq!(contents(&db, &table), [(1, 3), (2, 2)]);
        let deadlines = [1, 2].map(|key| db.snapshot().deadline(&table, &key).unwrap());
        assert_eq!(deadlines, [Some(Clock::at(30)), None]);
    });
}

#[test]
fn a_migration_of_several_commits_is_whole_to_checkpoints_backups_and_snapshots() {
    const PADDING: usize = 1 << 20;
    on(ONE_OF_EACH, |db, fixture| {
        let (table, copy) = (counters(db), tempfile::tempdir().unwrap());
        fill(db, &table, 7);
        let (mut rows, mut midway, commits) = (0, None, db.stats().commits);
        let pad = |old: OldRow<u64, Counter>, new: &mut NewRows<u64, Text>| {
            rows += 1;
            if rows == 6 {
                assert!(fixture.store == Store::Memory || db.stats().commits > commits);
                db.checkpoint().and_then(|()| db.backup(&copy))?;
                midway = Some(db.snapshot());
                assert_eq!(read(db, &table, &3), Some(3));
                assert_fails!(db.write(|tx| tx.incr(&table, &0, 1)), Error::Migrating { .. });
                assert_fails!(db.drop_table("counters"), Error::Migrating { .. });
                assert_fails!(db.rename_table("counters", "new"), Error::Migrating { .. });
                assert_fails!(db.migrate("other", 1, spell), Error::Migrating { .. });
            }
            new.put(old.key()?, "x".repeat(PADDING))
        };
        db.migrate("counters", 1, pad).unwrap();
        let new: Texts = db.table("counters").unwrap();
        assert_fails!(midway.unwrap().len(&new), Error::SnapshotTooOld { .. });
        let copy = Database::open(&copy).unwrap();
        assert_eq!(contents(&copy, &counters(&copy)).len(), 7);
        assert_eq!(keys(as_texts(&fixture.reopen())), keys(spelled(7)));
    });
}

#[test]
fn a_migration_loses_no_commit_that_was_acknowledged() {
    on_both_kinds(Store::LOCAL, |db, kind| {
        let (table, acknowledged) = (kind.open::<u64, Counter>(db, "counters"), AtomicI64::new(0));
        let write = || match db.write(|tx| tx.incr(&table, &0, 1)) {
            Ok(()) => _ = acknowledged.fetch_add(1, Ordering::Relaxed),
            refusal => assert_fails!(refusal, Error::Migrating { .. } | Error::StaleTable { .. }),
        };
        while_repeating(write, || {
            eventually("it writes", || acknowledged.load(Ordering::Relaxed) > 2);
            db.migrate("counters", 1, spell).unwrap();
        });
        assert_eq!(as_texts(db), [(0, acknowledged.into_inner().to_string())]);
    });
}

#[test]
fn a_table_cannot_be_opened_and_written_behind_its_migration() {
    on(&[Store::MapSync], |db, fixture| {
        fill(db, &counters(db), 1);
        let db = fixture.reopen();
        let migrated = db.migrate("counters", 1, |old, new| {
            assert_fails!(db.table::<u64, Counter>("counters"), Error::Migrating { .. });
            spell(old, new)
        });
        assert!(migrated.unwrap());
    });
}

#[test]
fn a_database_that_is_open_for_reading_changes_no_table() {
    on(&[Store::MapSync], |db, fixture| {
        fill(db, &counters(db), 2);
        db.migrate("counters", 1, spell).unwrap();
        let reader = Database::open_read_only(fixture.path()).unwrap();
        assert_fails!(reader.drop_table("counters"), Error::ReadOnly);
        assert_fails!(reader.rename_table("counters", "new"), Error::ReadOnly);
        assert_fails!(reader.migrate("missing", 1, spell), Error::ReadOnly);
        assert!(!reader.migrate("counters", 1, spell).unwrap());
        assert_eq!(as_texts(&reader), spelled(2));
    });
}
